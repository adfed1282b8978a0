"""The relations of ties, rollers and periods, as matrices."""

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import pytest
from dolfinx import fem
from parts import (
    DIMS,
    affine_misfit,
    assembly,
    everywhere,
    grid,
    level,
    node_places,
    polar,
    space,
    stack,
    turn,
    uneven,
    unlike,
)

import cn_dolfinx as cn
from cn_dolfinx.spaces.dirichlet import facet_keys


def traction_forces(V, height, weight=lambda x: 1):
    """The nodal forces of a traction that pulls the two sides of a level seam together, cell by cell."""
    mesh, element = V.mesh, V.element.basix_element
    cell, dim, forces = mesh.basix_cell(), mesh.geometry.dim, np.zeros(V.dofmap.index_map.size_global)
    geometry = basix.create_element(basix.ElementFamily.P, cell, 1)
    rule, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[dim - 1][0], 8)
    for nodes, corners in zip(V.dofmap.list, mesh.geometry.x[mesh.geometry.dofmaps[0], :dim], strict=True):
        for side in basix.topology(cell)[dim - 1]:
            if np.allclose(corners[side, -1], height):
                origin, *others = basix.geometry(cell)[side[:dim]]
                points = origin + rule @ (others - origin)
                places, *slopes = geometry.tabulate(1, points)[..., 0] @ corners
                areas = abs(np.linalg.det(np.einsum("ej,jpi->pei", others - origin, slopes)[..., :-1]))
                sign = np.sign(height - corners[:, -1].mean())
                forces[nodes] += sign * (weights * areas * weight(places.T)) @ element.tabulate(0, points)[0, ..., 0]
    return forces


def unbalanced(tie, forces, dim):
    """The share of the forces that no multipliers explain, and the resultant of these."""
    rows = tie.relations.matrix[::dim, ::dim].toarray()
    multipliers = np.linalg.lstsq(rows.T, forces)[0]
    return abs(multipliers @ rows - forces).max() / abs(forces).max(), multipliers @ tie.relations.resultants[::dim, 0]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", DIMS)
def test_a_flat_seam_passes_affine_fields_and_a_uniform_traction(cell, degree):
    dim = DIMS[cell]
    V = space(stack(cell, (2, 2, 1), (3, 3, 1), warp=uneven if degree < 3 else None), degree)
    tie = cn.Tie(V, level(0.5, dim - 1))
    misfit, resultant = unbalanced(tie, traction_forces(V, 0.5), dim)
    assert affine_misfit(tie, V) < 1e-10
    assert misfit < 1e-9
    assert resultant == pytest.approx(-1)
    assert np.array_equal(tie.joints.hidden, facet_keys(V.mesh, level(0.5, dim - 1), ""))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("counts", [(3, 7), (7, 3)])
def test_a_traction_that_grows_with_the_radius_is_passed_on(counts, degree):
    V = space(stack("triangle", (counts[0], 1), (counts[1], 1), warp=uneven), degree)
    misfit, resultant = unbalanced(cn.Tie(V, level(0.5, 1)), traction_forces(V, 0.5, lambda x: x[0]), 2)
    assert misfit < 1e-10
    assert resultant == pytest.approx(-0.5)


@pytest.mark.parametrize(("degree", "order"), [(1, 1), (2, 1), (2, 2), (3, 2)])
@pytest.mark.parametrize("cell", DIMS)
def test_affine_fields_obey_a_curved_seam(cell, degree, order):
    inner = grid(cell, (1, 3, 1), (0, 0, 0.5), (0.5, 0.25, 1), polar, order)
    outer = grid(cell, (2, 5, 1), (0, 0, 1), (0.5, 0.25, 1.5), polar, order)
    V = space(assembly(cell, inner, outer, order=order), degree)
    seam = lambda x: np.isclose(np.hypot(x[0], x[1]), 1)  # noqa: E731
    tie = cn.Tie(V, seam)
    assert affine_misfit(tie, V) < 1e-10
    assert np.array_equal(tie.joints.hidden, facet_keys(V.mesh, seam, ""))


@pytest.mark.parametrize("cell", DIMS)
def test_matching_nodes_are_equal(cell):
    dim = DIMS[cell]
    V = space(stack(cell, (2, 2, 1), (2, 2, 1), warp=lambda x: 1e-3 * (30 + uneven(x)) @ turn(dim)), 2)
    matrix = cn.Tie(V, everywhere).relations.matrix
    assert matrix.shape[0] == dim * 5 ** (dim - 1)
    assert (np.diff(matrix.indptr) == 2).all()


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_a_small_coarse_block_follows_the_plate_under_it(cell):
    dim = DIMS[cell]
    V = space(assembly(cell, grid(cell, (8, 8, 1)), grid(cell, (1, 1, 1), (0.3, 0.3, 1), (0.7, 0.7, 2))), 1)
    tie = cn.Tie(V, level(1, dim - 1))
    assert len(tie.joints.hidden) == 1 + 4 ** (dim - 1)
    assert len(tie.relations.pivots) == dim * 2 ** (dim - 1)
    assert affine_misfit(tie, V) < 1e-10


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("offset", [0.301, 0.36, 0.399, 0.4])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_staggered_blocks_are_tied_where_they_overlap(cell, offset, degree):
    upper = grid(cell, (2, 5, 1), (offset, offset, 1), (1 + offset, 1 + offset, 2))
    V = space(assembly(cell, grid(cell, (2, 3, 1)), upper), degree)
    tie = cn.Tie(V, level(1, DIMS[cell] - 1))
    assert affine_misfit(tie, V) < 1e-9
    assert abs(tie.relations.matrix).max() == pytest.approx(1)


def test_a_thin_curved_layer_is_tied_to_both_neighbours_and_they_not_to_each_other():
    radii, counts = [0.5, 1, 1.03, 1.5], [12, 24, 24]
    rings = [
        grid("quadrilateral", (n, 1), (0, a), (1, b), polar) for n, a, b in zip(counts, radii, radii[1:], strict=False)
    ]
    glued = cn.Tie(
        space(assembly("quadrilateral", *rings), 1), lambda x: abs(np.hypot(x[0], x[1]) - 1) < 0.1
    ).joints.glued
    assert set(np.ptp(np.digitize(glued // 8, np.cumsum(counts)), axis=1)) == {1}
    assert len(glued) == 48


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_grip_moves_its_facets_about_their_centroid(cell):
    dim = DIMS[cell]
    V, body = space(assembly(cell, grid(cell, (3, 3, 1), warp=uneven)), 2), cn.RigidBody(force=[0] * dim)
    tie = cn.Tie(V, level(1, dim - 1), to=body)
    assert body.center[:dim] == pytest.approx([0.5, 0.5, 1][-dim:])
    assert affine_misfit(tie, V, lambda shift, matrix: np.append(shift + matrix @ body.center[:dim], matrix)) < 1e-13


@pytest.mark.parametrize("cell", DIMS)
def test_a_roller_lets_a_sector_grow_and_its_bore_turn(cell):
    dim = DIMS[cell]
    V = space(assembly(cell, grid(cell, (1, 4, 2), (0, 0, 1), (1, 0.2, 2), polar, 2), order=2), 2)
    places, angle = node_places(V), lambda x: np.arctan2(x[1], x[0]) / (0.4 * np.pi)
    cuts = cn.Roller(V, lambda x: np.isclose(angle(x), 0) | np.isclose(angle(x), 1)).relations.matrix
    bore = cn.Roller(V, lambda x: np.isclose(np.hypot(x[0], x[1]), 1)).relations.matrix
    turning = np.column_stack([-places[:, 1], places[:, 0], places[:, 2:]]).ravel()
    assert abs(cuts @ places.ravel()).max() < 1e-13
    assert abs(cuts @ turning).min() > 0.99
    assert abs(bore @ turning).max() < 2e-3
    assert bore.shape[0] == 9 * 3 ** (dim - 2)


@pytest.mark.parametrize("cell", DIMS)
def test_a_roller_has_a_row_for_each_face_at_a_node(cell):
    dim = DIMS[cell]
    roller = cn.Roller(space(assembly(cell, grid(cell, (2, 2, 2), warp=lambda x: x @ turn(dim))), 1), everywhere)
    assert len(roller.relations.pivots) == 2 * dim * 3 ** (dim - 1)
    assert abs(roller.relations.resultants @ turn(dim).T).max(axis=1) == pytest.approx(1)


def brick(cell):
    return assembly(cell, grid(cell, (3, 3, 2), warp=unlike))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("offset", [0, 0.4])
@pytest.mark.parametrize("cell", DIMS)
def test_periods_pass_affine_fields_on_skew_and_staggered_cells(cell, offset, degree):
    dim = DIMS[cell]
    skew, periods = (np.eye(dim) + 0.3 * np.eye(dim, k=-1)) @ turn(dim), np.eye(dim)
    periods[-1, 0] = offset
    V = space(assembly(cell, grid(cell, (2, 3, 2), warp=lambda x: unlike(x) @ skew)), degree)
    periodic = cn.Periodic(V, periods @ skew, np.zeros((dim, dim)))
    reading = periodic.joints.periods
    assert affine_misfit(periodic, V, lambda _, matrix: matrix) < 1e-10
    assert reading.weights @ (1 + node_places(V)[reading.nodes]) == pytest.approx(periods @ skew)
    assert periodic.volume == pytest.approx(1)
    assert np.array_equal(periodic.joints.hidden, facet_keys(V.mesh, everywhere, ""))


def test_one_period_frees_its_own_column_and_holds_its_own_direction():
    V = space(assembly("hexahedron", grid("hexahedron", (2, 2, 2), 0, (2, 3, 4))), 1)
    periodic = cn.Periodic(V, [(0, 3, 0)], [[None] * 3] * 3)
    assert np.flatnonzero(periodic.freedoms.is_free).tolist() == [1, 4, 7]
    assert abs(periodic.anchors.resultants) == pytest.approx(np.array([[0, 1, 0]]))
    assert periodic.volume == pytest.approx(24)


def test_the_gradient_is_read_anew():
    V = space(brick("triangle"), 1)
    number, matrix = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, np.zeros((2, 2)))
    given = [[0, 2 * number], [None, number]], matrix, number * matrix.T
    cells = [cn.Periodic(V, np.eye(2), each) for each in given]
    number.value, matrix.value = 3, [[1, 2], [3, 4]]
    assert [each.freedoms.targets().tolist() for each in cells] == [[0, 6, 0, 3], [1, 2, 3, 4], [3, 9, 6, 12]]


@pytest.mark.parallel
def test_bad_input_is_named():
    V, H = space(brick("quadrilateral"), 1), np.zeros((2, 2))
    apart = space(assembly("triangle", grid("triangle", (2, 2)), grid("triangle", (3, 3), (0, 1.1), (1, 2))), 1)
    notched = space(assembly("triangle", grid("triangle", (3, 3), keep=lambda x: np.hypot(x[0], x[1] - 0.5) > 0.3)), 1)
    mixed = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element(), V.ufl_element().sub_elements[0]]))
    bfs = cn.bfs_space(cn.create_box_union(V.mesh.comm, [((0, 0), (1, 1))], 0.5))
    for make, message in [
        (lambda: cn.Tie(V, level(1, 1)), r"no partner for the face near x = \(0.\d+, 1\)"),
        (lambda: cn.Tie(apart, lambda x: abs(x[1] - 1.05) < 0.06), r"too far apart: near x = .* 0.1 ahead"),
        (lambda: cn.Tie(V, level(3, 1)), "matches no facet"),
        (lambda: cn.Tie(V, level(1, 1), to=cn.RigidBody(force=(0, 0, 0))), "RigidBody is 3D"),
        (lambda: cn.Tie(V, level(1, 1), to=level(0, 1)), "must be a RigidBody"),
        (lambda: cn.Roller(bfs, everywhere), "BFS"),
        (lambda: cn.Roller(mixed, everywhere), r"W.sub\(k\)"),
        (lambda: cn.Roller(mixed.sub(1), everywhere), "2 components"),
        (lambda: cn.Periodic(V, [(1.1, 0), (0, 1)], H), r"near x = \(1, .*period \(1.1, 0\).* measures 1\."),
        (lambda: cn.Periodic(V, [(0.5, 0), (0, 1)], H), r"overlaps its image that is shifted by \(0.5, 0\)"),
        (lambda: cn.Periodic(V, [(1, 0.3)], H), "a part of a face has no partner"),
        (lambda: cn.Periodic(notched, np.eye(2), H), r"near x = \(1, 0.5\), a part of a face"),
        (lambda: cn.Periodic(V, [(1, 0), (2, 0)], H), "independent"),
        (lambda: cn.Periodic(V, (1, 1), H), "list of 1 to 2 vectors"),
        (lambda: cn.Periodic(V, np.eye(2), [0, None]), "2 x 2 matrix"),
        (lambda: cn.Periodic(V, np.eye(2), [[0, "free"], [0, 0]]), "entry of gradient"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            make()


@pytest.mark.parametrize("center", [(0.75, 0.9, 0.5), (0.66, 0.5, 0.2)])
def test_only_the_flat_faces_are_joined_where_a_pore_crosses_them(center, tmp_path):

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    pores = [(3, shapes.addSphere(*np.subtract(center, shift), 0.38)) for shift in np.ndindex(2, 2, 1)]
    pores += [(3, shapes.addSphere(*np.subtract(center, (*shift, -1)), 0.38)) for shift in np.ndindex(2, 2)]
    shapes.cut([(3, shapes.addBox(0, 0, 0, 1, 1, 1))], pores)
    shapes.synchronize()
    gmsh.model.mesh.setSizeCallback(lambda _dim, _tag, x, y, *_: 0.13 * (1 + 0.6 * x + 0.3 * y))
    gmsh.model.mesh.generate(3)
    gmsh.write(path := str(tmp_path / "pore.msh"))
    gmsh.finalize()
    V = space(cn.read_mesh(MPI.COMM_SELF, path).mesh, 1)
    periodic = cn.Periodic(V, np.eye(3), np.zeros((3, 3)))
    faces = np.concatenate([facet_keys(V.mesh, level(at, axis), "") for axis, at in np.ndindex(3, 2)])
    assert np.array_equal(periodic.joints.hidden, np.sort(faces))
    assert affine_misfit(periodic, V, lambda _, matrix: matrix) < 1e-10
