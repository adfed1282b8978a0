"""Judges a result by plain means: rays through a fine polygon or triangulation, and forces summed in NumPy."""

import itertools

import basix
import numpy as np
import pyvista
import shapely
from dolfinx.mesh import exterior_facet_indices
from scipy.spatial import cKDTree
from vtkmodules.vtkCommonCore import vtkIdList, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkGenericCell, vtkStaticCellLocator

PIECES = {2: 64, 3: 10}  # along each edge of a facet
RESOLUTION = {2: 5e-4, 3: 5e-3}  # of a facet; twice the distance of those pieces from one that turns by two radians
LEFTOVER = 0.005  # of a facet; the overlap that the manual allows where surfaces touch at rest
IN_REACH = 0.02  # of a facet; twice the widest gap that the manual allows
BALANCE = 1e-5  # of the greatest force on a node
AGREEMENT = 0.05  # of a force: twice friction's tolerance, and what the gap changes on a body a few cells thick
DISTORTED = 0.5  # of a cell's mean det F, below which its least must lie if the barrier on folds is to act there
NO_FORCE = 1e-8  # of the modulus times the unit area
_RAY = np.array([0.5377, 0.8211, 0.1913])  # along no edge of any mesh


class Cells:
    """The coefficients of x and u in all cells, and which dofs bear a support, a constraint or a fluid, on rank 0. Collective."""

    def __init__(self, sample) -> None:
        V = sample.u.function_space
        mesh, dim = V.mesh, V.mesh.geometry.dim
        owned = mesh.topology.index_map(dim).size_local
        for pair in ((dim - 1, dim), (dim, dim - 1)):
            mesh.topology.create_connectivity(*pair)
        facets = mesh.topology.connectivity(dim, dim - 1).array
        facets = facets.reshape(-1, len(basix.topology(mesh.basix_cell())[dim - 1]))[:owned]
        fixed, nodes = np.zeros(len(sample.u.x.array), dtype=bool), V.dofmap.list[:owned]
        for bc in sample.bcs:
            fixed[bc.dof_indices()[0]] = True
        fixed.reshape(-1, dim)[sample.coupled] = True
        fixed |= sample.assembly.fluid_forces(sample.u) != 0
        is_seam = np.isin(nodes, sample.coupled if sample.chosen.kind == "tied" else []).any(axis=1)
        columns = (
            is_seam,
            mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], :dim],
            sample.u.x.array.reshape(-1, dim)[nodes],
            V.dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape),
            fixed.reshape(-1, dim)[nodes],
            sample.moduli.x.array[sample.moduli.function_space.dofmap.list[:owned, 0]],
            np.isin(facets, exterior_facet_indices(mesh.topology)),
            np.isin(np.arange(owned), barrier.cells() if (barrier := sample.problem.control.barrier) else []),
        )
        self.at_seam, self.x, self.u, self.nodes, self.fixed, self.moduli, self.exposed, self.barred = (
            np.concatenate(mesh.comm.gather(column) or [column]) for column in columns
        )
        self.dim, self.kind, self.element = dim, mesh.basix_cell(), V.element.basix_element
        self.geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element

    def jets(self, points, cells=slice(None)):
        """x and y ``(cells, 1 + dim, points, dim)``, with their derivatives in the reference cell."""
        x, u = (
            np.einsum("dpn,cnk->cdpk", element.tabulate(1, points)[..., 0], values[cells], optimize=True)
            for element, values in ((self.geometry, self.x), (self.element, self.u))
        )
        return x, x + u

    def gradients(self, points):
        """grad x in the reference cell, and F, each ``(cells, points, dim, dim)``."""
        x, y = (np.moveaxis(each[:, 1:], 1, 3) for each in self.jets(points))
        return x, y @ np.linalg.inv(x)

    def forces(self, lam, quadrature):
        """The elastic force on each node."""
        points, weights = basix.make_quadrature(self.kind, quadrature)
        jacobians, F = self.gradients(points)
        stress = F + (lam * np.log(np.linalg.det(F)) - 1)[..., None, None] * np.linalg.inv(F).swapaxes(2, 3)
        volumes = self.moduli[:, None] * weights * abs(np.linalg.det(jacobians))
        pulled = volumes[..., None, None] * stress @ np.linalg.inv(jacobians).swapaxes(2, 3)
        forces = np.zeros((self.nodes.max() + 1, self.dim))
        np.add.at(forces, self.nodes, np.einsum("cpkd,dpn->cnk", pulled, self.element.tabulate(1, points)[1:, ..., 0]))
        return forces


def _pieces(corners, count):
    """Segments or triangles ``(n, dim, dim)`` that tile a side of the reference cell."""
    if len(corners) == 2:
        steps = np.array([[(i,), (i + 1,)] for i in range(count)])
    else:
        squares = itertools.product(range(count), repeat=2)
        steps = np.array([[(i + k, j + k), (i + 1, j), (i, j + 1)] for i, j in squares for k in (0, 1)])
        steps = steps[(len(corners) == 4) | (steps.sum(axis=2).max(axis=1) <= count)]
    return corners[0] + steps / count @ (corners[1 : steps.shape[2] + 1] - corners[0])


class Skin:
    """The deformed boundary in straight pieces, with their outward normals, facets, and the sizes of those."""

    def __init__(self, cells: Cells) -> None:
        dim, parts, self.facet_nodes = cells.dim, [], []
        for side, corners in enumerate(basix.topology(cells.kind)[dim - 1]):
            rows = np.flatnonzero(cells.exposed[:, side])
            pieces = _pieces(basix.geometry(cells.kind)[corners], PIECES[dim])
            x, y = (
                each.reshape(len(rows), 1 + dim, *pieces.shape) for each in cells.jets(pieces.reshape(-1, dim), rows)
            )
            edges = y[:, 0, :, 1:] - y[:, 0, :, :1]
            normals = edges[:, :, 0, ::-1] * [1, -1] if dim == 2 else np.cross(edges[:, :, 0], edges[:, :, 1])
            outward = np.einsum("d,cdpk->cpk", basix.cell.facet_outward_normals(cells.kind)[side], y[:, 1:, :, 0])
            normals *= (np.sign(np.vecdot(normals, outward)) / np.linalg.norm(normals, axis=2))[..., None]
            sizes = np.linalg.norm(np.ptp(x[:, 0], axis=(1, 2)), axis=1).repeat(len(pieces))
            at_seam = cells.at_seam[rows].repeat(len(pieces))
            facets = (len(self.facet_nodes) + np.arange(len(rows))).repeat(len(pieces))
            parts.append((y[:, 0].reshape(-1, dim, dim), normals.reshape(-1, dim), sizes, facets, at_seam))
            self.facet_nodes += list(cells.nodes[rows][:, cells.element.entity_closure_dofs[dim - 1][side]])
        self.pieces, self.normals, self.sizes, self.facets, self.at_seam = map(np.concatenate, zip(*parts, strict=True))
        self.middles, self.dim = self.pieces.mean(axis=1), dim

    def near_others(self) -> np.ndarray:
        """Whether each piece has one in reach that is no part of the same smooth surface."""
        reaches = IN_REACH * self.sizes + 2 * np.linalg.norm(np.ptp(self.pieces, axis=1), axis=1)
        found, near = cKDTree(self.middles).query_ball_point(self.middles, reaches), np.zeros(len(reaches), dtype=bool)
        first, second = np.arange(len(found)).repeat(list(map(len, found))), np.concatenate(found)
        are_opposed = np.vecdot(self.normals[first], self.normals[second]) < 0.5
        near[first[are_opposed]] = near[second[are_opposed]] = True
        return near

    def coverings(self, points: np.ndarray) -> np.ndarray:
        """How often the body covers each point: the surfaces that a ray from it leaves by, less those it enters by."""
        ray = _RAY[: self.dim] * 2 * np.linalg.norm(np.ptp(self.middles, axis=0))
        signs = np.sign(self.normals @ ray)
        if self.dim == 2:
            rays = shapely.linestrings(np.stack([points, points + ray], axis=1))
            rows, hits = shapely.STRtree(shapely.linestrings(self.pieces)).query(rays, predicate="intersects")
            return np.bincount(rows, signs[hits], len(points))
        scale, locator = 1 / np.linalg.norm(ray), vtkStaticCellLocator()
        triangles = np.arange(3 * len(self.pieces)).reshape(-1, 3)
        locator.SetDataSet(pyvista.PolyData.from_regular_faces(scale * self.pieces.reshape(-1, 3), triangles))
        locator.BuildLocator()
        hits, places, cell, counts = vtkIdList(), vtkPoints(), vtkGenericCell(), []
        for point in scale * points:
            locator.IntersectWithLine(point, point + scale * ray, 0.0, places, hits, cell)
            counts.append(sum(signs[hits.GetId(k)] for k in range(hits.GetNumberOfIds())))
        return np.array(counts)


def _overlaps(sample, cells, skin, near, report):
    allowed = RESOLUTION[cells.dim] + LEFTOVER * (sample.figure.touches_at_rest and not report)
    if not report and not sample.figure.touches_at_rest:
        yield f"the result is {report}"
    # A deep overlap need have no surfaces near each other, but covers more than one piece in seven.
    rows = np.flatnonzero((near | (np.arange(len(near)) % 7 == 0)) & ~skin.at_seam)
    probes = skin.middles[rows] - allowed * skin.sizes[rows, None] * skin.normals[rows]
    if (count := np.count_nonzero(skin.coverings(probes) > 1)) > 0:
        yield f"{count} points under the surface are covered twice"
    corners = skin.pieces.reshape(-1, cells.dim)
    if sample.tool and (sample.tool.distances(corners) < -1e-9 * skin.sizes.repeat(cells.dim)).any():
        yield "the body enters the tool"
    least = np.linalg.det(cells.gradients(basix.create_lattice(cells.kind, 6, basix.LatticeType.equispaced, True))[1])
    if not least.min() >= report.min_det * (1 - 1e-9) > 0:
        yield f"det F is {least.min():.3g}, and reported to be at least {report.min_det:.3g}"
    if (least[cells.barred].min(axis=1) > DISTORTED * least[cells.barred].mean(axis=1)).any():
        yield "the barrier on folds acts on a sound cell"


def _imbalances(sample, cells, skin, near, supports, on_tool):
    forces = cells.forces(sample.lam, sample.quadrature)
    round_off = 1e-11 * cells.moduli.max() * skin.sizes.max() ** (cells.dim - 1)
    tolerance, fixed = BALANCE * abs(forces).max() + round_off, np.zeros(forces.shape, dtype=bool)
    np.logical_or.at(fixed, cells.nodes, cells.fixed)
    if sample.tool:
        near = near | (sample.tool.distances(skin.middles) < (IN_REACH + 1 / PIECES[cells.dim]) * skin.sizes)
    is_idle = ~fixed
    is_idle[cells.nodes[cells.barred]] = False
    for facet in np.unique(skin.facets[near]):
        is_idle[skin.facet_nodes[facet]] = False
    if not (worst := abs(forces[is_idle]).max(initial=0)) <= tolerance:
        yield f"a node that touches nothing bears {worst / abs(forces).max():.1e} of the greatest force"
    if not (worst := abs(supports - on_tool).max()) <= tolerance * np.sqrt(len(forces)):
        yield f"the supports and the tool differ by {worst / abs(forces).max():.1e} of the greatest force"


def disagreement(sample, other) -> float:
    """Of the forces on the base in two sets of units, over the greater one or over round-off. Collective."""
    first, second = (
        each.problem.reaction(each.base) / (each.chosen.modulus * each.chosen.length ** (each.chosen.dim - 1))
        for each in (sample, other)
    )
    return float(np.linalg.norm(first - second) / max(*np.linalg.norm([first, second], axis=1), NO_FORCE))


def faults(sample, report) -> list[str]:
    """All that is wrong with the present state of a sample, or with the report on it. Collective."""
    cells, comm = Cells(sample), sample.u.function_space.mesh.comm
    rollers, found = sample.assembly.couplings * (sample.chosen.kind == "rolling"), []
    of_fluid = sample.assembly.fluid_forces(sample.u).reshape(-1, cells.dim)[: sample.u.x.index_map.size_local]
    supports = sample.problem.reaction(sample.bcs + rollers) + comm.allreduce(of_fluid.sum(axis=0))
    on_tool = sample.contact.force_on(sample.tool.obstacle) if sample.tool and sample.contact else 0.0
    if comm.rank == 0:
        near = (skin := Skin(cells)).near_others()
        found = [*_overlaps(sample, cells, skin, near, report)]
        found += _imbalances(sample, cells, skin, near, supports, on_tool)
    return comm.bcast(found)
