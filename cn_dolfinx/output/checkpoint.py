"""Saves functions so that a later run, on any number of ranks, can go on from them.

The format is our own because io4dolfinx cannot write on several ranks beside the binary DOLFINx wheel: the `adios2`
wheel has no MPI, and h5py clashes with DOLFINx's HDF5.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective, on_root
from cn_dolfinx.meshes.cells import cell_names, geometry_map, owned_cells
from cn_dolfinx.output import checkpoint_file
from cn_dolfinx.output.checkpoint_file import REMEDY
from cn_dolfinx.output.files import require_writable
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.parts import leaves


def _family(V: fem.FunctionSpace) -> str:
    element = V.ufl_element()
    if is_bfs(V):
        return "BFS"
    if element.is_mixed:
        return f"mixed ({', '.join(f'{_family(part)} {tuple(part.value_shape)}' for _, part in leaves(V))})"
    if element.is_quadrature:
        return f"quadrature at {len(V.element.interpolation_points)} points"
    if element.family_name != "P":
        return f"{element.family_name} {element.degree}"
    # Up to degree 2, the variants of a continuous element have the same nodes.
    plain = element.degree <= (0 if element.discontinuous else 2)
    variant = "" if plain else f" ({element.lagrange_variant.name})"
    return f"{'DG' if element.discontinuous else 'Lagrange'} {element.degree}{variant}"


def _element_name(V: fem.FunctionSpace) -> str:
    # The signs and the order of the dofs of such elements depend on the ranks.
    if len(V.component()) or (V.element.needs_dof_transformations and not is_bfs(V)):
        raise ValueError(
            "A checkpoint holds a function of a whole BFS, Lagrange, DG, quadrature or mixed space, "
            f"not of one with {V.ufl_element()}."
        )
    return f"{_family(V)}, {V.mesh.topology.cell_name()}, shape {tuple(V.ufl_element().reference_value_shape)}"


class _Cells:
    """Moves rows of cells between their owners and rank 0, which has them in the order of the mesh's input.

    The dofmap has absorbed the permutations of edge and face dofs, so a cell's row is the same in any partition.
    """

    def __init__(self, u: fem.Function) -> None:
        V = u.function_space
        self.element, self.comm = _element_name(V), V.mesh.comm
        cells, geometry = owned_cells(V.mesh), geometry_map(V.mesh)
        self.nodes = V.dofmap.list[cells]
        self._indices = self.comm.gather(cell_names(V.mesh)[cells])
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


def _listed(u: Any) -> list[fem.Function]:
    functions = list(u) if isinstance(u, list | tuple) else [u]
    for each in functions or [u]:
        if not isinstance(each, fem.Function):
            raise TypeError(f"u must be a Function, not {type(each).__name__}. For y = x + u pass u.")
    return functions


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
    """One file with functions and some plain values, for :func:`step_load` or a loop of your own.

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

    def save(self, u: fem.Function | Sequence[fem.Function], /, **values: Any) -> None:
        """Replace the file by one or several functions, and rank 0's values: arrays, and whatever JSON can hold."""
        functions = _listed(u)
        entries: list[dict[str, Any]] = []
        for function in functions:
            cells = _Cells(function)
            function.x.scatter_forward()
            dofs = cells.gather(function.x.array.reshape(-1, function.function_space.dofmap.bs)[cells.nodes])
            entries.append({"element": cells.element, "geometry": cells.geometry, "dofs": dofs})

        def write() -> None:
            for function, entry in zip(functions, entries, strict=True):
                if not np.isfinite(entry["dofs"]).all():
                    name = "u" if function is functions[0] else f"The function {function.name!r}"
                    raise ValueError(
                        f"{name} has NaN or infinite values, so the checkpoint {self.path} stays as it was."
                    )
            checkpoint_file.write(self.path, entries, values)

        on_root(cells.comm, write)

    def load(self, u: fem.Function | Sequence[fem.Function], /) -> dict[str, Any] | None:
        """Set the functions and return the saved values, or return None if there is no file.

        Raises:
            ValueError: If the file is damaged, or from another mesh or space. The functions are then as they were.
        """
        functions, saved = _listed(u), None
        layouts = [_Cells(function) for function in functions]
        with collective(comm := layouts[0].comm):
            if comm.rank == 0 and (saved := checkpoint_file.read(self.path)):
                if len(saved[0]) != len(functions):
                    raise ValueError(
                        f"The checkpoint {self.path} is from another run: its number of unknowns and history "
                        f"functions is {len(saved[0])}, not {len(functions)}. {REMEDY}"
                    )
                for entry, cells in zip(saved[0], layouts, strict=True):
                    _require_match(self.path, entry, cells)
        values: dict[str, Any] | None = comm.bcast(saved[1] if saved else None)
        for k, (function, cells) in enumerate(zip(functions, layouts, strict=True) if values is not None else ()):
            # A rank owns a dof only if it owns a cell with that dof.
            dofs = cells.scatter(saved[0][k]["dofs"] if saved else None)
            function.x.array.reshape(-1, function.function_space.dofmap.bs)[cells.nodes] = dofs
            function.x.scatter_forward()
        return values
