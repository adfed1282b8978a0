"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from dolfinx.cpp.io import perm_gmsh, perm_vtk
from dolfinx.mesh import CellType

# meshio's names of the complete Lagrange cells, by degree. DOLFINx has no node order for cubic hexahedra.
_NAMES = {"point": "vertex", "interval": "line", "triangle": "triangle triangle6 triangle10"}
_NAMES |= {"quadrilateral": "quad quad9 quad16", "tetrahedron": "tetra tetra10 tetra20"}
_NAMES |= {"hexahedron": "hexahedron hexahedron27"}
KINDS = {kind: (CellType[cell], n) for cell, kinds in _NAMES.items() for n, kind in enumerate(kinds.split(), 1)}
# The dimension and the number of corners of each shape.
SHAPES = {"vertex": (0, 1), "line": (1, 2), "triangle": (2, 3), "quad": (2, 4)}
SHAPES |= {"tetra": (3, 4), "pyramid": (3, 5), "wedge": (3, 6), "hexahedron": (3, 8)}

USE_CELLS = "Use triangles, quadrilaterals, tetrahedra or hexahedra of order 1 or 2."
SAVE_CELLS = (
    "Once a model has physical groups, Gmsh saves only their elements: put the body in a Physical Surface (2D) or "
    "Physical Volume (3D), or set Mesh.SaveAll = 1 and save in format 4.1. Check too that the body has been meshed."
)


def shape(kind: str) -> str:
    """The kind of first order with the same corners."""
    return kind.rstrip("0123456789")


@dataclass
class Block:
    """Elements of one kind, as meshio names and orders them, with a tag each or with none."""

    kind: str
    nodes: np.ndarray
    tags: np.ndarray | None = None

    @property
    def dim(self) -> int:
        return SHAPES[shape(self.kind)][0]

    def select(self, rows: np.ndarray) -> Self:
        """Some of the elements."""
        return replace(self, nodes=self.nodes[rows], tags=None if self.tags is None else self.tags[rows])

    def corners(self) -> np.ndarray:
        """The nodes at the corners."""
        return self.nodes[:, : SHAPES[shape(self.kind)][1]]

    def ordered_nodes(self) -> np.ndarray:
        """The nodes in the order of DOLFINx."""
        cell, degree = KINDS[self.kind]
        # meshio turns Gmsh's order into that of VTK only up to degree 2.
        return self.nodes[:, (perm_vtk if degree <= 2 else perm_gmsh)(cell, self.nodes.shape[1]) if self.dim else [0]]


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

    def add_physical(self, block: Block, tags: np.ndarray) -> None:
        """Add elements with Gmsh's or Nastran's tags, where 0 means no group and the sign an orientation."""
        self.blocks += [block.select(tags == 0), replace(block, tags=abs(tags)).select(tags != 0)]


class Refusal(ValueError):
    """A known reason not to read a file."""
