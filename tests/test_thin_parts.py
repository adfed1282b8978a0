"""Nothing passes through an obstacle or a part, however thin or short, on the way from one state to the next."""

from mpi4py import MPI

import numpy as np
import polyhedra
import pytest
import shapes
import tools
import ufl
from bodies import Body
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import given, settings
from hypothesis import strategies as st
from solid_models import bellows

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD


def plate(body, top, thickness):
    if body.dim == 2:
        outline = [(-1, top), (2, top), (2, top - thickness), (-1, top - thickness), (-1, top)]
        return cn.RigidSurface(body.length * np.array(outline))
    points, sides = polyhedra.skin(*polyhedra.solid("plane", 1))
    return cn.RigidSurface((body.length * (points * [3, 3, thickness / 1.5] + [0, 0, top]), sides))


def squeezed(thickness, push, cell=CellType.quadrilateral, n=4, friction=0.0, **options):
    """The force on a block that is pushed onto a plate 0.1 below it, or without a thickness onto a plane."""
    body = tools.block(cell, n, WORLD, **options)
    body.touch(obstacles=[plate(body, -0.1, thickness) if thickness else tools.floor(body, 0.1)], friction=friction)
    top = body.hold(body.dim - 1, 0.25, [0] * (body.dim - 1) + [-body.load])
    body.set_up(body.neo_hookean(), [top])
    body.solve(0.1 + push)
    return body.force(top)[-1]


@settings(max_examples=6)
@given(st.floats(-5.5, -2), st.floats(0.001, 0.08), st.sampled_from([1e-3, 1.0, 50.0]), st.sampled_from([0.0, 0.3]))
@pytest.mark.long
def test_a_thin_plate_bears_what_a_plane_does(exponent, push, length, friction):
    on_plate, on_plane = (squeezed(each, push, length=length, friction=friction) for each in (10**exponent, None))
    assert on_plate == pytest.approx(on_plane, rel=1e-3)


@pytest.mark.parallel
def test_a_thin_plate_bears_what_a_plane_does_in_3d():
    on_plate, on_plane = (squeezed(each, 0.05, CellType.tetrahedron, 2, degree=1) for each in (1e-5, None))
    assert on_plate == pytest.approx(on_plane, rel=1e-3)


@pytest.mark.parametrize("side", [1, -1])
def test_a_block_comes_to_rest_on_either_side_of_a_thin_plate(side):
    body = tools.block(CellType.quadrilateral, 4, WORLD)
    body.touch(obstacles=[wall := plate(body, 0.125 - 0.2 * side, 1e-5)])
    weight = fem.Constant(body.mesh, (0.0, -0.1 * side))
    body.set_up(body.neo_hookean() - ufl.dot(weight, body.u) * body.dx, [body.hold(0, 0, 0, 0)])
    body.solve(0)
    assert body.force_on(wall) == pytest.approx([0, -0.025 * side], abs=1e-8)


def test_a_short_segment_presses_like_a_point_at_any_length():
    forces = []
    for length in (1e-4, 2e-3, 0.3):
        body = Body(shapes.grids([((0, 0), (2, 0.25), (8, 1))], CellType.quadrilateral, WORLD))
        blade = cn.RigidSurface([(1.1, 0.3), (1.1, 0.3 + length)], translation=ufl.as_vector([0, -body.load]))
        body.touch(obstacles=[blade])
        body.set_up(body.neo_hookean(), [body.hold(0, 0), body.hold(0, 2)])
        body.solve(0.35)
        forces.append(body.force_on(blade)[1])
    assert forces[0] > 0.005
    assert forces == pytest.approx([forces[0]] * 3, rel=0.005)


def _prescribed(body, moves):
    nodes = [fem.locate_dofs_geometrical(body.V, lambda p, k=k: moves(p) == k) for k in (True, False)]
    return [
        fem.dirichletbc(np.array(way), each, body.V) for way, each in zip([(0, -2.0), (0, 0.0)], nodes, strict=True)
    ]


@pytest.mark.parallel
@pytest.mark.parametrize("thickness", [0.02, 0.5])
@pytest.mark.parametrize("other", ["part", "obstacle"])
def test_data_that_force_a_passage_are_named(thickness, other):
    parts = [((0.3, 0.05), (0.8, 0.07), (4, 1)), ((-1, -thickness), (2, 0), (12, 1 + int(thickness / 0.1)))]
    body = Body(shapes.grids(parts[: 1 + (other == "part")], CellType.quadrilateral, WORLD))
    if other == "obstacle":
        body.touch(obstacles=[plate(body, 0, thickness / 100)])
    body.set_up(body.neo_hookean(), _prescribed(body, lambda p: p[1] > 0.01))
    with pytest.raises(cn.ConvergenceError, match="forced through another part") as caught:
        body.solve(0)
    assert caught.value.reason is cn.ConvergenceError.Reason.BLOCKED
    assert not body.u.x.array.any()


@pytest.mark.parametrize("thickness", [0.02, 0.5])
def test_a_tool_that_is_driven_through_a_fixed_part_is_named(thickness):
    body = Body(shapes.grids([((0, -thickness), (2, 0), (8, 1 + int(thickness / 0.1)))], CellType.quadrilateral, WORLD))
    body.touch(obstacles=[cn.RigidSurface([(1.1, 0.1), (1.1, 0.101)], translation=ufl.as_vector([0, -body.load]))])
    body.set_up(body.neo_hookean(), _prescribed(body, lambda p: p[1] > 1))
    with pytest.raises(cn.ConvergenceError, match="forced through another part"):
        body.solve(2)


@pytest.mark.long
def test_a_block_that_is_dragged_through_a_plate_is_told_so():
    with pytest.raises(cn.ConvergenceError, match="force no (passage|part through)"):
        squeezed(1e-3, 3)


def bent(model):
    model.set_up(None)
    return cn.step_load(model.problem, model.load, model.values, progress=False)


@pytest.mark.long
def test_the_two_sides_of_a_curved_wall_do_not_press_on_each_other():
    """On this mesh, edges of the inner side cross behind those of the outer one, a third of a cell away."""
    (result,) = bent(model := bellows(2.1, steps=[5]))
    assert result.injectivity
    assert model.contact.energy() == 0
    assert result.iterations < 40


@pytest.mark.long
def test_the_folds_of_a_coarse_bellows_slide_on_each_other():
    """Nearly every increment would need a repair, if it did not keep the last one."""
    results = bent(model := bellows(2.4))
    assert all(each.injectivity for each in results)
    assert model.contact.energy() > 0
    assert sum(each.iterations for each in results) < 400
