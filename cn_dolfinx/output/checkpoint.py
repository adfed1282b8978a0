"""Saves a function so that a later run, on any number of ranks, can go on from it."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective, on_root
from cn_dolfinx.meshes.cells import geometry_map, owned_cells
from cn_dolfinx.output import checkpoint_file
from cn_dolfinx.output.checkpoint_file import REMEDY
from cn_dolfinx.output.files import require_writable
from cn_dolfinx.spaces.bfs import is_bfs


def _element_name(V: fem.FunctionSpace) -> str:
    element = V.ufl_element()
    if is_bfs(V):
        family = "BFS"
    elif element.is_mixed or element.is_quadrature or element.family_name != "P" or len(V.component()):
        raise ValueError(
            f"A checkpoint holds a function of a whole BFS, Lagrange or DG space, not of one with {element}."
        )
    else:
        # Up to degree 2, the variants of a continuous element have the same nodes.
        plain = element.degree <= (0 if element.discontinuous else 2)
        variant = "" if plain else f" ({element.lagrange_variant.name})"
        family = f"{'DG' if element.discontinuous else 'Lagrange'} {element.degree}{variant}"
    return f"{family}, {V.mesh.topology.cell_name()}, shape {tuple(element.reference_value_shape)}"


class _Cells:
    """Moves rows of cells between their owners and rank 0, which has them in the order of the mesh's input.

    The dofmap has absorbed the permutations of edge and face dofs, so a cell's row is the same in any partition.
    """

    def __init__(self, u: fem.Function) -> None:
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}. For y = x + u pass u.")
        V = u.function_space
        self.element, self.comm = _element_name(V), V.mesh.comm
        cells, geometry = owned_cells(V.mesh), geometry_map(V.mesh)
        self.nodes = V.dofmap.list[cells]
        self._indices = self.comm.gather(np.array(V.mesh.topology.original_cell_index)[cells])
        self._order = np.argsort(np.concatenate(self._indices or [[]]), kind="stable")
        self.geometry = self.gather(geometry.coefficients[geometry.nodes[cells]])

    def gather(self, rows: np.ndarray) -> np.ndarray:
        parts = self.comm.gather(rows)
        return rows[:0] if parts is None else np.concatenate(parts)[self._order]

    def scatter(self, rows: np.ndarray | None) -> np.ndarray:
        parts = None
        if rows is not None and self._indices is not None:
            parts = np.split(rows[np.argsort(self._order)], np.cumsum([len(part) for part in self._indices])[:-1])
        return np.asarray(self.comm.scatter(parts))


def _require_match(path: Path, saved: dict[str, Any], cells: _Cells) -> None:
    if saved["element"] != cells.element:
        raise ValueError(
            f"The checkpoint {path} is from another space: it has [{saved['element']}], "
            f"and u has [{cells.element}]. {REMEDY}"
        )
    old, new = saved["geometry"], cells.geometry
    if len(old) != len(new):
        raise ValueError(f"The checkpoint {path} is from another mesh, of {len(old)} cells, not {len(new)}. {REMEDY}")
    # Another machine may round the same mesh differently.
    if old.shape != new.shape or abs(old - new).max() > 1e-10 * np.ptp(new, axis=(0, 1)).max() + 1e-14 * abs(new).max():
        raise ValueError(
            f"The checkpoint {path} is from another mesh, whose cells have other positions or another order. {REMEDY}"
        )


class Checkpoint:
    """One file with a function and some plain values, for :func:`step_load` or a loop of your own.

    The constructor and all methods are collective.

    Args:
        path: The file. Missing folders are created, and one that cannot be written raises here.
        comm: The ranks of the mesh.
    """

    def __init__(self, path: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        with collective(comm):
            self.path = Path(path).absolute()
            if comm.rank == 0:
                require_writable(self.path)

    def save(self, u: fem.Function, /, **values: Any) -> None:
        """Replace the file by ``u`` and rank 0's values: whatever JSON can hold, and arrays, which become lists."""
        cells = _Cells(u)
        u.x.scatter_forward()
        dofs = cells.gather(u.x.array.reshape(-1, u.function_space.dofmap.bs)[cells.nodes])

        def write() -> None:
            if not np.isfinite(dofs).all():
                raise ValueError(f"u has NaN or infinite values, so the checkpoint {self.path} stays as it was.")
            checkpoint_file.write(self.path, {"element": cells.element, "values": values}, cells.geometry, dofs)

        on_root(cells.comm, write)

    def load(self, u: fem.Function, /) -> dict[str, Any] | None:
        """Set ``u`` and return the saved values, or return None if there is no file.

        Raises:
            ValueError: If the file is damaged, or from another mesh or space. ``u`` is then as it was.
        """
        cells, saved = _Cells(u), None
        with collective(cells.comm):
            if cells.comm.rank == 0 and (saved := checkpoint_file.read(self.path)):
                _require_match(self.path, saved, cells)
        values: dict[str, Any] | None = cells.comm.bcast(saved["values"] if saved else None)
        if values is None:
            return None
        dofs = cells.scatter(saved["dofs"] if saved else None)
        # A rank owns a dof only if it owns a cell with that dof.
        u.x.array.reshape(-1, u.function_space.dofmap.bs)[cells.nodes] = dofs
        u.x.scatter_forward()
        return values
