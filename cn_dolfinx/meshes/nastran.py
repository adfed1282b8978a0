"""Nastran bulk data.

meshio ignores coordinate systems and included files, and takes a plate's angle for a node. So the cards are read here.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cn_dolfinx.meshes.contents import Block, Contents, Refusal, parsing
from cn_dolfinx.meshes.text import included, lines

# For each card, its dimension, and its kind by the number of nodes. Other fields may follow the greatest number.
_TRIANGLES, _QUADRILATERALS = {3: "triangle", 6: "triangle6"}, {4: "quad", 8: "quad8", 9: "quad9"}
_ELEMENTS = {
    **dict.fromkeys(["CROD", "CBAR", "CBEAM"], (1, {2: "line"})),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"], (2, {3: "triangle"})),
    **dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6"], (2, _TRIANGLES)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"], (2, {4: "quad"})),
    **dict.fromkeys(["CQUAD8", "CPLSTN8", "CPLSTS8"], (2, {4: "quad", 8: "quad8"})),
    **dict.fromkeys(["CQUAD", "CQUAD9"], (2, _QUADRILATERALS)),
    **dict.fromkeys(["CPYRAM", "CPYRA"], (3, {5: "pyramid", 13: "pyramid13"})),
    "CTETRA": (3, {4: "tetra", 10: "tetra10"}),
    "CPENTA": (3, {6: "wedge", 15: "wedge15"}),
    "CHEXA": (3, {8: "hexahedron", 20: "hexahedron20"}),
}
_HEXAHEDRON20 = np.r_[:12, 16:20, 12:16]  # Nastran has the upright edges before the top ones
_WIDTH, _END = 8, 72  # columns: of a small field, and of all data on a line


def _lines(parents: tuple[Path, ...]) -> Iterator[str]:
    for line in lines(parents[-1].read_bytes()):
        line = line.partition("$")[0].rstrip()
        if line.lstrip().upper().startswith("INCLUDE"):
            yield from _lines((*parents, included(line.lstrip()[len("INCLUDE") :], parents)))
        elif line and not line.lstrip().startswith(("#", "//")):
            yield line.upper().expandtabs(_WIDTH)


def _cards(rows: list[str]) -> list[list[str]]:
    """The name and the fields of each card, from small, large or free fields on any number of lines."""
    cards: list[list[str]] = []
    for line in rows:
        head = (line.partition(",")[0] if "," in line else line[:_WIDTH]).strip()
        width = 2 * _WIDTH if "*" in head else _WIDTH
        count = (_END - _WIDTH) // width
        if "," in line:
            fields = [word.strip() for word in line.split(",")[1:]]
            if len(fields) == count + 1 and not fields[-1].isdigit():
                fields.pop()
        else:
            fields = [line[start : start + width].strip() for start in range(_WIDTH, _END, width)]
        fields += [""] * (count - len(fields))
        if head[:1].isalpha():
            cards.append([head.rstrip("*_ "), *fields])
        elif cards:
            cards[-1] += fields
    return cards


def _real(word: str) -> float:
    """A number, whose exponent may have a D or only a sign."""
    return float(re.sub(r"(?<=[\d.])(?=[+-])", "E", word.replace("D", "E")) or 0)


def _blocks(cards: list[list[str]], rows: dict[int, int]) -> list[Block]:
    tables: dict[tuple[str, int], list[list[int]]] = {}
    for name, number, prop, *fields in (card for card in cards if card[0] in _ELEMENTS):
        dim, kinds = _ELEMENTS[name]
        nodes = [int(word) for word in fields[: max(kinds)] if word not in ("", "0")]
        if len(nodes) not in kinds:
            raise Refusal(f"its {name} {number} has {len(nodes)} nodes. Give it all of its edge nodes, or none.")
        if missing := [node for node in nodes if node not in rows]:
            raise Refusal(f"its {name} {number} refers to the GRID {missing[0]}, which it does not define.")
        tables.setdefault((kinds[len(nodes)], dim), []).append([int(prop or 0), *(rows[node] for node in nodes)])
    blocks = []
    for (kind, dim), table in tables.items():
        tags, cells = np.array(table)[:, 0], np.array(table)[:, 1:]
        cells = cells[:, _HEXAHEDRON20] if kind == "hexahedron20" else cells
        blocks += [Block(kind, dim, cells[tags == 0]), Block(kind, dim, cells[tags != 0], tags[tags != 0])]
    return blocks


def read_nastran(path: Path) -> Contents:
    """The contents of a file, with each element's property as its tag."""
    rows = list(_lines((path,)))
    start = next((index + 1 for index, line in enumerate(rows) if line.split()[:2] == ["BEGIN", "BULK"]), 0)
    end = next((index for index, line in enumerate(rows) if line.lstrip().startswith("ENDDATA")), None)
    if start and end is None:
        raise ValueError("it is cut off: BEGIN BULK has no ENDDATA. Export it again.")
    cards = _cards(rows[start:end])
    grids = [card for card in cards if card[0] == "GRID"]
    if not grids:
        raise ValueError("it has no GRID cards, so it is cut off or no Nastran mesh. Export the mesh again.")
    with parsing("Export it again."):
        if any(int(card[2] or 0) for card in cards if card[0] in ("GRID", "GRDSET")):
            raise Refusal("some of its nodes are in a local coordinate system. Export them in the basic system.")
        points = np.array([[_real(word) for word in card[3:6]] for card in grids])
        return Contents(points, _blocks(cards, {int(card[1]): row for row, card in enumerate(grids)}))
