"""PLY files, text or binary."""

import re
import struct
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from cn_dolfinx.core.parallel import warn
from cn_dolfinx.meshes.text import without_mark
from cn_dolfinx.obstacles.words import AGAIN, NUMBER, bad_line, cut_off, plain_text

_TYPES = dict(zip(["char", "uchar", "short", "ushort", "int", "uint", "float", "double"], "bBhHiIfd", strict=True))
_TYPES |= {np.dtype(letter).name: letter for letter in _TYPES.values()}
_FORMATS = ("ascii", "binary_little_endian", "binary_big_endian")
_END_OF_HEADER = re.compile(rb"(?i)[\r\n][ \t]*end_header[ \t]*(?:\r\n|\n|\r|\Z)")
_NUMBERS = re.compile(rf"(?:{NUMBER}(?:\s++|\Z))++")
_COMMENTS = ("comment", "obj_info", "#")
_CORNERS = {"vertex_indices", "vertex_index"}


class _Property(NamedTuple):
    """The type of a value, as ``struct`` names it; for a list also that of its length."""

    value: str
    length: str | None


@dataclass
class _Element:
    name: str
    count: int
    properties: dict[str, _Property] = field(default_factory=dict)
    rows: list = field(default_factory=list)  # for each, a value or a list for each property

    def column(self, name: str) -> list:
        place = list(self.properties).index(name)
        return [row[place] for row in self.rows]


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
                elements[-1].properties[name] = _Property(_TYPES[kind], None)
            case ["property", "list", length, kind, name] if elements and {kind, length} <= _TYPES.keys():
                elements[-1].properties[name] = _Property(_TYPES[kind], _TYPES[length])
            case _ if not line.lstrip().startswith(_COMMENTS):
                raise bad_line(number, line, "what a PLY header has there")
    return elements, layout


def _read_text(lines: list[str], start: int, elements: list[_Element]) -> None:
    rows = [(number, line.strip()) for number, line in enumerate(lines[start:], start + 1)]
    rows = [(number, line) for number, line in rows if line and not line.startswith(_COMMENTS)]
    if (count := sum(element.count for element in elements)) != len(rows):
        detail = f"its header announces {count:,} rows, but {len(rows):,} follow"
        raise cut_off(detail) if len(rows) < count else ValueError(f"{detail}. {AGAIN}")
    for (number, line), element in zip(rows, (each for each in elements for _ in range(each.count)), strict=True):
        words, at, row = line.split(), 0, list[Any]()
        for _, length in element.properties.values():
            size = int(words[at]) if length and at < len(words) and words[at].isdecimal() else 0
            row.append(words[at + bool(length) : at + 1 + size])
            at += 1 + size
        if at > len(words) and number == len(lines):
            raise cut_off(f"its last line, {line!r}, is not whole")
        if at != len(words) or not _NUMBERS.fullmatch(line):
            raise bad_line(number, line, f"a {element.name} with the numbers that the header announces")
        element.rows.append(row)


def _read_binary(data: bytes, elements: list[_Element], order: str) -> None:
    at = 0

    def take(kind: str, count: int = 1) -> tuple:
        nonlocal at
        start, at = at, at + count * struct.calcsize(order + kind)
        if count < 0 or at > len(data):
            raise cut_off(f"its header announces more than the {len(data):,} bytes that follow")
        return struct.unpack_from(f"{order}{count}{kind}", data, start)

    for element in (element for element in elements if element.properties):
        kinds = element.properties.values()
        for _ in range(element.count):
            element.rows.append([take(value, int(take(length)[0]) if length else 1) for value, length in kinds])


def read_ply(data: bytes) -> tuple[np.ndarray, list[np.ndarray]]:
    """The points and the faces."""
    if not is_ply(data := without_mark(data)):
        raise ValueError(f"it does not start with 'ply'. {AGAIN}")
    if not (end := _END_OF_HEADER.search(data)):
        raise cut_off("its header has no 'end_header'")
    header = plain_text(data[: end.end()]).removesuffix("\n").split("\n")
    elements, layout = _read_header(header)
    known = {element.name: element for element in elements if element.count}
    if "vertex" not in known or not set("xyz") <= known["vertex"].properties.keys():
        raise ValueError(f"it has no vertices with x, y and z. {AGAIN}")
    if "face" not in known or not (corners := _CORNERS & known["face"].properties.keys()):
        raise ValueError("it has points, but no facets between them.")
    if layout == "ascii":
        _read_text(plain_text(data).split("\n"), len(header), elements)
    else:
        _read_binary(data[end.end() :], elements, "<" if layout == "binary_little_endian" else ">")
    for name in sorted(known.keys() & {"edge", "tristrips"}):
        warn(f"The element {name!r} of a PLY file is left out of the RigidSurface, which is made of its faces.")
    faces = groupby(sorted(known["face"].column(min(corners)), key=len), len)
    points = np.hstack([np.array(known["vertex"].column(axis), dtype=float) for axis in "xyz"])
    return points, [np.array(list(block), dtype=float) for size, block in faces if size > 1]
