"""Wavefront OBJ files."""

import re
from itertools import pairwise

import numpy as np

from cn_dolfinx.meshes.text import without_mark
from cn_dolfinx.obstacles.words import AGAIN, NUMBER, bad_line, cut_off, plain_text

_VERTEX = re.compile(rf"v((?:\s++{NUMBER}){{3}})(?:\s++{NUMBER})*+")  # a weight or a colour may follow
_INDEX = r"(?:\s++[-+]?\d++(?:/[-\d/]*+)?)"
_ELEMENT = re.compile(rf"fo?{_INDEX}{{3,}}|l{_INDEX}{{2,}}")
_STATEMENTS = {"v": "a vertex with three numbers", "l": "a line through two or more vertices"}
_STATEMENTS |= dict.fromkeys(["f", "fo"], "a face with three or more vertices")
_FREE_FORM = {"cstype", "curv", "curv2", "surf"}
_WITHOUT_SHAPE = {"vt", "vn", "vp", "p", "g", "s", "o", "mg", "mtllib", "usemtl", "maplib", "usemap", "lod"}
_WITHOUT_SHAPE |= {"bevel", "c_interp", "d_interp", "shadow_obj", "trace_obj"}


def is_obj(data: bytes) -> bool:
    """Whether the data looks like OBJ."""
    return re.search(rb"(?i)(?:\A|[\r\n])[ \t]*v[ \t]+[-+.\d]+[^\0\r\n]*[\r\n]", without_mark(data)) is not None


def _statements(text: str) -> list[tuple[int, str]]:
    """The lines with their numbers, without comments, and joined where they end in a backslash."""
    rows, start = [], ""
    for number, line in enumerate((text + "\n").split("\n"), 1):
        line, start = (start + line.partition("#")[0]).strip(), ""
        if line.endswith("\\"):
            start = line[:-1] + " "
        elif line:
            rows.append((number, line))
    return rows


def read_obj(data: bytes) -> tuple[np.ndarray, list[np.ndarray]]:
    """The points, and the faces and segments."""
    vertices: list[list[str]] = []
    faces: dict[int, list] = {}
    text, highest = plain_text(data), (0, 0)
    for number, line in _statements(text):
        if vertex := _VERTEX.fullmatch(line):
            vertices.append(vertex[1].split())
        elif _ELEMENT.fullmatch(line):
            indices = [int(word.partition("/")[0]) for word in line.split()[1:]]
            if min(indices) <= 0:
                if 0 in indices or min(indices) < -len(vertices):
                    raise ValueError(f"line {number} has the index {min(indices)}, which no vertex has. {AGAIN}")
                indices = [index + (len(vertices) + 1) * (index < 0) for index in indices]
            highest = max(highest, (max(indices), number))
            for face in pairwise(indices) if line[0] == "l" else [indices]:
                faces.setdefault(len(face), []).append(face)
        elif (keyword := line.split()[0]) in _FREE_FORM:
            raise ValueError(f"it holds free-form curves or surfaces, from line {number}. Export them as polygons.")
        elif keyword in _STATEMENTS and number > text.count("\n") and "," not in line:
            raise cut_off(f"its last line, {line!r}, is not whole")
        elif keyword not in _WITHOUT_SHAPE:
            raise bad_line(number, line, _STATEMENTS.get(keyword, "a statement of OBJ"))
    if highest[0] > len(vertices):
        raise ValueError(
            f"line {highest[1]} has the index {highest[0]}, but there are {len(vertices)} vertices. {AGAIN}"
        )
    return np.array(vertices, dtype=float).reshape(-1, 3), [np.array(block) - 1 for block in faces.values()]
