"""The mesh of the foam demos."""

from pathlib import Path
from typing import Any

import _common as common

SIDE = 3


def foam_mesh(path: Path, h: float) -> Any:
    """A square less nine ellipses. They are a little out of line, which decides how the walls buckle."""

    def build(gmsh: Any) -> None:
        gmsh.option.setNumber("Mesh.MeshSizeMax", h)
        for source in ("ExtendFromBoundary", "FromPoints"):
            gmsh.option.setNumber(f"Mesh.MeshSize{source}", 0)
        shapes = gmsh.model.occ
        centres = [(i + 0.5, j + 0.5 + 0.01 * (-1) ** (i + j)) for i in range(SIDE) for j in range(SIDE)]
        square = (2, shapes.addRectangle(0, 0, 0, SIDE, SIDE))
        shapes.cut([square], [(2, shapes.addDisk(*centre, 0, 0.42, 0.41)) for centre in centres])

    return common.gmsh_mesh(path, build, order=2)
