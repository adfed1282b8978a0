"""STL files, text or binary."""

import re

import numpy as np

from cn_dolfinx.meshes.text import without_mark
from cn_dolfinx.obstacles.words import AGAIN, NUMBER, bad_line, cut_off, plain_text

_TITLE, _HEADER, _RECORD = 80, 84, 50  # bytes of a binary file: its title, that with the count, and a triangle
_VERTEX = rf"vertex[^\S\n]++({NUMBER}[^\S\n]++{NUMBER}[^\S\n]++{NUMBER})\s++"
# Normals are not read, since programs leave them out, or write anything for those of facets without area.
_FACET = re.compile(rf"facet\b[^\n]*?\s+outer\s++loop\s++{_VERTEX * 3}end ?loop\s++end ?facet\s*+")
_BETWEEN = re.compile(r"\s*+(?:(?:(?:end ?)?solid|#)[^\n]*+\s*+)*+")
_LINES = [r"facet\b.*", r"outer\s+loop", *[_VERTEX] * 3, "end ?loop", "end ?facet"]
_MEANINGS = ["the start of a facet", "'outer loop'", *["a vertex with three numbers"] * 3, "'endloop'", "'endfacet'"]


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


def _text_corners(text: str) -> np.ndarray:
    rows, position, is_ended = list[str](), 0, False
    while position < len(text):
        if facet := _FACET.match(text, position):
            rows += facet.groups()
            position, is_ended = facet.end(), False
        elif (between := _BETWEEN.match(text, position)) and between[0]:
            position, is_ended = between.end(), re.findall(r"(?m)^\s*(end ?)?solid", between[0])[-1:] not in ([], [""])
        else:
            raise _fault(text, position)
    if not is_ended:
        raise cut_off("it does not end with 'endsolid'")
    return np.array(" ".join(rows).split(), dtype=float)


def _binary_corners(data: bytes) -> np.ndarray:
    size = _binary_size(data)
    if len(data) < size:
        raise cut_off(f"as binary STL it needs {size:,} bytes, but it has {len(data):,}. Or else it is no STL file")
    if len(data) - size >= _RECORD and data[size:].strip(b"\0 \r\n"):
        count = (size - _HEADER) // _RECORD
        raise ValueError(
            f"as binary STL it announces {count:,} triangles, but {len(data) - size:,} bytes follow. {AGAIN}"
        )
    return np.frombuffer(data[_HEADER:size], "3<f4, (3,3)<f4, <u2")["f1"]


def read_stl(data: bytes) -> tuple[np.ndarray, list[np.ndarray]]:
    """The points and triangles. The title of a binary file may start with 'solid' too."""
    is_binary = len(data) == _binary_size(data) or b"\0" in without_mark(data).rstrip(b"\0")
    points = (_binary_corners(data) if is_binary else _text_corners(plain_text(data))).reshape(-1, 3)
    return points, [np.arange(len(points)).reshape(-1, 3)]
