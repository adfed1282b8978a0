"""STL files, text or binary, through meshio."""

import re

import meshio
import numpy as np

from cn_dolfinx.meshes.buffers import as_path
from cn_dolfinx.meshes.contents import parsing
from cn_dolfinx.meshes.text import without_mark
from cn_dolfinx.obstacles.words import AGAIN, NUMBER, bad_line, cut_off, plain_text

_TITLE, _HEADER, _RECORD = 80, 84, 50  # bytes of a binary file: its title, that with the count, and a triangle
_VERTEX = rf"vertex[^\S\n]++({NUMBER}[^\S\n]++{NUMBER}[^\S\n]++{NUMBER})\s++"
# Normals are not read, since programs leave them out, or write anything for those of facets without area.
_FACET = re.compile(rf"facet\b[^\n]*?\s+outer\s++loop\s++{_VERTEX * 3}end ?loop\s++end ?facet\s*+")
_BETWEEN = re.compile(r"\s*+(?:(?:(?:end ?)?solid|#)[^\n]*+\s*+)*+")
_LINES = [r"facet\b.*", r"outer\s+loop", *[_VERTEX] * 3, "end ?loop", "end ?facet"]
_MEANINGS = [
    "the start of an STL facet",
    "'outer loop'",
    *["a vertex with three numbers"] * 3,
    "'endloop'",
    "'endfacet'",
]


def _binary_size(data: bytes) -> int:
    return _HEADER + _RECORD * int.from_bytes(data[_TITLE:_HEADER], "little")


def is_stl(data: bytes) -> bool:
    """Whether the data looks like STL."""
    return len(data) == _binary_size(data) or re.match(rb"(?i)\s*solid", without_mark(data)) is not None


def _fault(text: str, start: int) -> ValueError:
    """Why no whole facet begins at ``start``."""
    lines = enumerate(text[start:].split("\n"), 1 + text.count("\n", 0, start))
    rows = [(number, line) for number, line in lines if line.strip()]
    for (number, line), pattern, meaning in zip(rows, _LINES, _MEANINGS, strict=False):
        is_last = number == rows[-1][0] and start > 0 and not line.lstrip().startswith("endsolid")
        if not is_last and not re.fullmatch(rf"\s*{pattern}\s*", line + " "):
            return bad_line(number, line, meaning)
    return cut_off("it ends within a facet")


def _plain(text: str) -> bytes:
    """Only the lines that meshio needs."""
    rows, position, is_ended = ["solid"], 0, False
    while position < len(text):
        if facet := _FACET.match(text, position):
            rows += ["0 0 0", *facet.groups()]
            position, is_ended = facet.end(), False
        elif (between := _BETWEEN.match(text, position)) and between[0]:
            position, is_ended = between.end(), re.findall(r"(?m)^\s*(end ?)?solid", between[0])[-1:] not in ([], [""])
        else:
            raise _fault(text, position)
    if not is_ended:
        raise cut_off("it does not end with 'endsolid'")
    # meshio takes a file for binary by the four bytes after the title, and trips if there are fewer.
    return "\n".join([rows[0].ljust(_HEADER), *rows[1:]]).encode()


def _whole_binary(data: bytes) -> bytes:
    size = _binary_size(data)
    if len(data) < size:
        raise cut_off(f"as binary STL it needs {size:,} bytes, but it has {len(data):,}. Or else it is no STL file")
    if len(data) - size >= _RECORD and data[size:].strip(b"\0 \r\n"):
        count = (size - _HEADER) // _RECORD
        raise ValueError(
            f"as binary STL it announces {count:,} triangles, but {len(data) - size:,} bytes follow. {AGAIN}"
        )
    return data[:size]


def read_stl(data: bytes) -> tuple[np.ndarray, list[np.ndarray]]:
    """The points and triangles. The title of a binary file may start with 'solid' too."""
    is_binary = len(data) == _binary_size(data) or b"\0" in without_mark(data).rstrip(b"\0")
    data = _whole_binary(data) if is_binary else _plain(plain_text(data))
    with as_path(data) as path, parsing(AGAIN), np.errstate(over="ignore"):
        mesh = meshio.stl.read(path)
    return mesh.points, [block.data for block in mesh.cells]
