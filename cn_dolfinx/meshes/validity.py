"""Cells that are folded before any deformation."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from cn_dolfinx.meshes.cells import CHUNK, SIMPLICES, chunks, determinant, geometry_map, owned_cells

_STEPS = 4  # of the lattice along an edge, for each degree of the geometry: more than the degree of the Jacobian
_ROUNDING = 1e-9  # of a cell's largest Jacobian, so that a straight corner or a quarter-point node is no fold

_INVERTED = (
    "its Jacobian changes sign, so the cell folds over itself before any deformation. The mesh is at fault. Refine it "
    "there, untangle curved cells (in Gmsh, Mesh.HighOrderOptimize = 2), or use straight triangles or tetrahedra."
)


def inverted_cell(mesh: Mesh) -> tuple[float, ...] | None:
    """A point of a cell within which the geometry's Jacobian changes sign, or None if there is no such cell.

    The Jacobian is sampled on a lattice that includes the cell's boundary. A cell that is mirrored as a whole is valid.

    Collective. All ranks get the same point, which is that of the deepest fold.
    """
    geometry = geometry_map(mesh)
    degree = geometry.element.degree
    if degree == 1 and mesh.topology.cell_type in SIMPLICES:
        return None
    lattice = basix.create_lattice(mesh.basix_cell(), _STEPS * degree, basix.LatticeType.equispaced, True)
    folds = []
    for cells in chunks(owned_cells(mesh), CHUNK * len(geometry.element.points) // len(lattice)):
        jacobians = determinant(geometry.derivatives(lattice, cells))
        jacobians *= np.where(jacobians.sum(axis=1, keepdims=True) < 0, -1, 1)
        jacobians /= np.maximum(abs(jacobians).max(axis=1, keepdims=True), np.finfo(float).tiny)
        if (depth := jacobians.min(initial=0)) < -_ROUNDING:
            cell, point = np.unravel_index(jacobians.argmin(), jacobians.shape)
            folds.append((depth, tuple(geometry.values(lattice[[point]], cells[[cell]])[0, 0].tolist())))
    folds = mesh.comm.allreduce(folds)
    return min(folds)[1] if folds else None


def describe_inverted(place: tuple[float, ...]) -> str:
    """What messages say of an inverted cell."""
    return f"the cell at ({', '.join(f'{value:.6g}' for value in place)}) is inverted: {_INVERTED}"
