"""PLY files, text or binary, through PyVista. VTK crashes on a damaged file, so it gets only checked ones."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cn_dolfinx.meshes.buffers import as_path
from cn_dolfinx.meshes.text import without_mark
from cn_dolfinx.obstacles.words import AGAIN, NUMBER, bad_line, cut_off, plain_text

_TYPES = {"char": "int8", "uchar": "uint8", "short": "int16", "ushort": "uint16", "int": "int32", "uint": "uint32"}
_TYPES |= {"float": "float32", "double": "float64"}
_TYPES |= {name: name for name in _TYPES.values()}
_FORMATS = ("ascii", "binary_little_endian", "binary_big_endian")
_END_OF_HEADER = re.compile(rb"(?i)[\r\n][ \t]*end_header[ \t]*(?:\r\n|\n|\r|\Z)")
_NUMBERS = re.compile(rf"(?:{NUMBER}(?:\s++|\Z))++")
_COMMENTS = ("comment", "obj_info", "#")
_CORNERS = {"vertex_indices", "vertex_index"}


class _Property(NamedTuple):
    """The type of a value; for a list also that of its length."""

    value: str
    length: str | None


@dataclass
class _Element:
    name: str
    count: int
    properties: dict[str, _Property] = field(default_factory=dict)

    def header(self) -> list[str]:
        kinds = [f"list {length} " * bool(length) + value for value, length in self.properties.values()]
        return [f"element {self.name} {self.count}", *map("property {} {}".format, kinds, self.properties)]


def is_ply(data: bytes) -> bool:
    """Whether the data looks like PLY."""
    return re.match(rb"(?i)\s*ply\s", without_mark(data)) is not None


def _read_header(lines: list[str]) -> tuple[list[_Element], str]:
    """The elements, and the format."""
    elements: list[_Element] = []
    layout = ""
    for number, line in enumerate(lines, 1):
        match line.split():
            case [] | ["ply"] | ["end_header"]:
                pass
            case ["format", kind, _] if kind in _FORMATS:
                layout = kind
            case ["element", name, count] if count.isdecimal() and layout:
                elements.append(_Element(name, int(count)))
            case ["property", kind, name] if elements and kind in _TYPES:
                elements[-1].properties[name] = _Property(kind, None)
            case ["property", "list", length, kind, name] if elements and {kind, length} <= _TYPES.keys():
                elements[-1].properties[name] = _Property(kind, length)
            case _ if not line.lstrip().startswith(_COMMENTS):
                raise bad_line(number, line, "what a PLY header has there")
    known = {element.name: element for element in elements if element.count}
    if "vertex" not in known or not set("xyz") <= known["vertex"].properties.keys():
        raise ValueError(f"it has no vertices with x, y and z. {AGAIN}")
    if "face" not in known or not any(
        known["face"].properties[name].length for name in _CORNERS & {*known["face"].properties}
    ):
        raise ValueError("it has points, but no facets between them.")
    return elements, layout


def _checked_text(lines: list[str], start: int, elements: list[_Element]) -> bytes:
    rows = [(number, line.strip()) for number, line in enumerate(lines[start:], start + 1)]
    rows = [(number, line) for number, line in rows if line and not line.startswith(_COMMENTS)]
    if (count := sum(element.count for element in elements)) != len(rows):
        detail = f"its header announces {count:,} rows, but {len(rows):,} follow"
        raise cut_off(detail) if len(rows) < count else ValueError(f"{detail}. {AGAIN}")
    for (number, line), element in zip(rows, (each for each in elements for _ in range(each.count)), strict=True):
        words, at = line.split(), 0
        for _, length in element.properties.values():
            at += 1 + (int(words[at]) if length and at < len(words) and words[at].isdecimal() else 0)
        if at > len(words) and number == len(lines):
            raise cut_off(f"its last line, {line!r}, is not whole")
        if at != len(words) or not _NUMBERS.fullmatch(line):
            raise bad_line(number, line, f"a {element.name} with the numbers that the header announces")
    return "".join(" ".join(line.split()) + "\n" for _, line in rows).encode()


def _checked_binary(data: bytes, elements: list[_Element], is_little: bool) -> bytes:
    at = 0
    for element in elements:
        sizes = [
            [np.dtype(_TYPES[kind]).itemsize if kind else 0 for kind in each] for each in element.properties.values()
        ]
        if not any(length for _, length in sizes):
            at += element.count * sum(value for value, _ in sizes)
            continue
        for _ in range(min(element.count, len(data) + 1)):
            for value, length in sizes:
                count = int.from_bytes(data[at : at + length], "little" if is_little else "big") if length else 1
                at += length + count * value
    if at > len(data):
        raise cut_off(f"its header announces more than the {len(data):,} bytes that follow")
    return data


def read_ply(data: bytes) -> tuple[np.ndarray, list[np.ndarray]]:
    """The points, in single precision, and the faces."""
    import pyvista

    data = without_mark(data)
    if not is_ply(data):
        raise ValueError(f"it does not start with 'ply'. {AGAIN}")
    if not (end := _END_OF_HEADER.search(data)):
        raise cut_off("its header has no 'end_header'")
    header = plain_text(data[: end.end()]).removesuffix("\n").split("\n")
    elements, layout = _read_header(header)
    if layout == "ascii":
        body = _checked_text(plain_text(data).split("\n"), len(header), elements)
    else:
        body = _checked_binary(data[end.end() :], elements, layout == "binary_little_endian")
    plain = ["ply", f"format {layout} 1.0", *(line for each in elements for line in each.header()), "end_header\n"]
    with as_path("\n".join(plain).encode() + body) as path:
        reader = pyvista.PLYReader(path)
        reader.reader.SetDuplicatePointsForFaceTexture(False)
        surface = reader.read()
    faces = surface.GetPolys()
    corners, offsets = (np.array(each) for each in (faces.GetConnectivityArray(), faces.GetOffsetsArray()))
    counts = np.diff(offsets)
    return np.array(surface.points), [corners[offsets[:-1][counts == n, None] + range(n)] for n in set(counts) - {0, 1}]
