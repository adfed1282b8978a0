"""What a mesh file holds, whatever its format."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dolfinx.cpp.io import perm_gmsh, perm_vtk
from dolfinx.mesh import CellType

# meshio's names of the complete Lagrange cells, by degree. DOLFINx has no node order for cubic hexahedra.
_NAMES = {
    CellType.point: ["vertex"],
    CellType.interval: ["line", "line3", "line4"],
    CellType.triangle: ["triangle", "triangle6", "triangle10"],
    CellType.quadrilateral: ["quad", "quad9", "quad16"],
    CellType.tetrahedron: ["tetra", "tetra10", "tetra20"],
    CellType.hexahedron: ["hexahedron", "hexahedron27"],
}
KINDS = {name: (cell, degree) for cell, names in _NAMES.items() for degree, name in enumerate(names, 1)}

SAVE_CELLS = (
    "Once a model has physical groups, Gmsh saves only their elements: put the body in a Physical Surface (2D) or "
    "Physical Volume (3D), or set Mesh.SaveAll = 1 and save in format 4.1. Check too that the body has been meshed."
)


@dataclass
class Block:
    """Elements of one kind, as meshio names and orders them, with a tag each or with none."""

    kind: str
    dim: int
    nodes: np.ndarray
    tags: np.ndarray | None = None

    def ordered_nodes(self) -> np.ndarray:
        """The nodes in the order of DOLFINx."""
        cell, degree = KINDS[self.kind]
        if cell == CellType.point:
            return self.nodes
        # meshio turns Gmsh's order into that of VTK only up to degree 2.
        return self.nodes[:, (perm_vtk if degree <= 2 else perm_gmsh)(cell, self.nodes.shape[1])]


@dataclass
class Contents:
    """Points, elements (once for each group they are in), each name's dimension and tag, and warnings to give.

    ``sets`` holds the tag of each set so far, by its dimension and members. ``advice`` is for a file without cells.
    ``keeps_numbers`` says that other files may refer to the points by their rows.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    names: dict[str, tuple[int, int]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    sets: dict[tuple[int, frozenset[bytes]], int] = field(default_factory=dict)
    advice: str = "Export the cells that fill the body, not only its boundary."
    keeps_numbers: bool = False

    def add_physical(self, cells: Any, tags: np.ndarray) -> None:
        """Add meshio's cells with Gmsh's physical tags, where 0 means no group and the sign an orientation."""
        self.blocks.append(Block(cells.type, cells.dim, cells.data[tags == 0]))
        self.blocks.append(Block(cells.type, cells.dim, cells.data[tags != 0], abs(tags[tags != 0])))


class Refusal(ValueError):
    """A reason not to read a file that is known, and is no damage."""


@contextmanager
def parsing(remedy: str) -> Iterator[None]:
    """Keep meshio from printing, and turn whatever it trips over into one kind of error."""
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
    except (ImportError, Refusal):
        raise
    except Exception as error:
        raise ValueError(f"it is damaged or cut off ({type(error).__name__}: {error}). {remedy}") from error
