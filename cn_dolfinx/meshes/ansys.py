"""The ANSYS .msh files that meshio writes."""

import io
import re
from pathlib import Path
from typing import Any

import meshio

from cn_dolfinx.meshes.contents import Block, Contents, Refusal
from cn_dolfinx.meshes.text import as_path, lines, without_mark


class _Finite(io.FileIO):
    """A file that raises when it is read again and again at its end, where meshio would wait for ever."""

    _patience = 10  # a reader that does stop sees the end once in each of its nested loops

    def readinto(self, buffer: Any, /) -> int:
        self._patience -= not (count := super().readinto(buffer))
        if self._patience < 0:
            raise EOFError("the file ends within a section")
        return count


def is_ansys(path: Path) -> bool:
    """Whether a .msh file starts with a section of ANSYS, not with one of Gmsh."""
    return re.match(rb"\s*\(\s*\d", without_mark(path.read_bytes())) is not None


def read_ansys(path: Path) -> Contents:
    """The contents of a file that lists the nodes of its cells."""
    data = path.read_bytes()
    if re.search(rb"[\r\n]\s*\(\s*(20|30)?13\s*\(", data) and not re.search(rb'\(1 "meshio', data):
        raise Refusal("it is a Fluent mesh, which gives its cells by their faces. Export it as .inp or .bdf.")
    if not re.search(rb"\(\s*[23]01[023]\s*\(", data):
        data = "".join(f"{row.strip()}\n" for row in lines(data) if row).encode(errors="replace")
    with as_path(data) as copy, io.BufferedReader(_Finite(copy)) as file:
        mesh = meshio.ansys.read(file)
    return Contents(mesh.points, [Block(cells.type, cells.data) for cells in mesh.cells])
