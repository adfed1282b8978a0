"""Nastran bulk data.

meshio ignores coordinate systems and included files, and takes a plate's angle for a node. So the cards are read here.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cn_dolfinx.meshes.contents import Block, Contents, Refusal
from cn_dolfinx.meshes.orders import in_vtk_order
from cn_dolfinx.meshes.text import included, lines

# The kinds of each card, by the number of nodes. Other fields follow the greatest number, except in solids.
_SOLIDS = {"CTETRA": {4: "tetra", 10: "tetra10"}, "CHEXA": {8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"}}
_SOLIDS |= {"CPENTA": {6: "wedge", 15: "wedge15"}} | dict.fromkeys(["CPYRAM", "CPYRA"], {5: "pyramid", 13: "pyramid13"})
_ELEMENTS = _SOLIDS | dict.fromkeys(["CROD", "CBAR", "CBEAM"], {2: "line"})
_ELEMENTS |= dict.fromkeys(["CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3", "CTRAX3"], {3: "triangle"})
_ELEMENTS |= dict.fromkeys(["CTRIA6", "CPLSTN6", "CPLSTS6", "CTRAX6", "CTRIAX"], {3: "triangle", 6: "triangle6"})
_ELEMENTS |= dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4", "CQUADX4"], {4: "quad"})
_ELEMENTS |= dict.fromkeys(["CQUAD8", "CPLSTN8", "CPLSTS8", "CQUADX8"], {4: "quad", 8: "quad8"})
_ELEMENTS |= dict.fromkeys(["CQUAD", "CQUAD9", "CQUADX"], {4: "quad", 8: "quad8", 9: "quad9"})
_OTHER_ELEMENTS = re.compile(r"C(?!ORD|END)|R(BE|BAR|ROD|SPLINE)|MPC")
_HEXAHEDRON20 = np.r_[:12, 16:20, 12:16]  # Nastran has the upright edges before the top ones
_WIDTH, _END = 8, 72  # columns: of a small field, and of all data on a line


def _lines(parents: tuple[Path, ...]) -> Iterator[str]:
    for line in lines(parents[-1].read_bytes()):
        line = line.partition("$")[0].rstrip()
        if line.lstrip().upper().startswith("INCLUDE"):
            yield from _lines((*parents, included(line.lstrip()[len("INCLUDE") :], parents)))
        elif line and not line.lstrip().startswith(("#", "//")):
            yield line.upper().expandtabs(_WIDTH)


def _fields(line: str) -> list[str]:
    """The first field of a line, and its small, large or free fields of data."""
    head = (line.partition(",")[0] if "," in line else line[:_WIDTH]).strip()
    width = 2 * _WIDTH if "*" in head else _WIDTH
    count = (_END - _WIDTH) // width
    if "," in line:
        fields = [word.strip() for word in line.split(",")[1:]]
        if len(fields) == count + 1 and not fields[-1].isdigit():
            fields.pop()
    else:
        fields = [line[start : start + width].strip() for start in range(_WIDTH, _END, width)]
    return [head, *fields] + [""] * (count - len(fields))


def _replica(pattern: list[str], last: list[str]) -> list[str]:
    """A field = repeats that of the last card, == all the rest, and *x adds x."""
    card: list[str] = []
    for word, old in zip(pattern, last + [""] * len(pattern), strict=False):
        if word == "==":
            return card + last[len(card) :]
        if word.startswith("*"):
            step = word.strip("*()")
            word = f"{_real(old) + _real(step):.16E}" if "." in old + step else str(int(old) + int(step))
        card.append(old if word == "=" else word)
    return card


def _cards(rows: list[str]) -> list[list[str]]:
    """The name and the fields of each card, on any number of lines, and the cards that replication lines stand for."""
    cards, pattern, is_continued = [[""]], list[str](), False
    for line in rows:
        head, *fields = _fields(line)
        name, repeats = cards[-1][0] if head[:1] == "=" else head.rstrip("*_ "), re.fullmatch(r"=\(?(\d+)\)?", head)
        if not name[:1].isalpha():
            cards[-1] += fields
            is_continued = True
        elif (name == "GRID" or name in _ELEMENTS) and (head[0] == "=" or re.search("[=*]", "".join(fields))):
            if is_continued or (repeats and not pattern):
                raise Refusal(f"{line!r} follows no card of one line that it could repeat. Write the cards out.")
            pattern = pattern if repeats else [head, *fields]
            for _ in range(int(repeats[1]) if repeats else 1):
                cards.append(_replica(pattern, cards[-1]))
        else:
            cards.append([name, *fields])
            pattern, is_continued = [], False
    return cards


def _real(word: str) -> float:
    """A number, whose exponent may have a D or only a sign."""
    return float(re.sub(r"(?<=[\d.])(?=[+-])", "E", word.replace("D", "E")) or 0)


def _add_elements(contents: Contents, cards: list[list[str]], rows: dict[int, int]) -> None:
    tables: dict[str, list[list[int]]] = {}
    for name, number, prop, *fields in (card for card in cards if card[0] in _ELEMENTS):
        kinds = _ELEMENTS[name]
        nodes = [int(word) for word in fields[: None if name in _SOLIDS else max(kinds)] if word not in ("", "0")]
        if len(nodes) not in kinds:
            raise Refusal(f"its {name} {number} has {len(nodes)} nodes. Give it all of its edge nodes, or none.")
        if missing := [node for node in nodes if node not in rows]:
            raise Refusal(f"its {name} {number} refers to the GRID {missing[0]}, which it does not define.")
        tables.setdefault(kinds[len(nodes)], []).append([int(prop or 0), *(rows[node] for node in nodes)])
    for kind, table in tables.items():
        tags, cells = np.array(table)[:, 0], np.array(table)[:, 1:]
        # Nastran itself has no brick of 27 nodes, so there is no order for them.
        cells = cells[:, _HEXAHEDRON20] if kind == "hexahedron20" else in_vtk_order(kind, cells, contents.points)
        contents.add_physical(Block(kind, cells), tags)


def read_nastran(path: Path) -> Contents:
    """The contents of a file, with each element's property as its tag."""
    rows = list(_lines((path,)))
    start = next((index + 1 for index, line in enumerate(rows) if line.split()[:2] == ["BEGIN", "BULK"]), 0)
    end = next((index for index, line in enumerate(rows) if line.lstrip().startswith("ENDDATA")), None)
    if start and end is None:
        raise Refusal("it is cut off: BEGIN BULK has no ENDDATA. Export it again.")
    cards = _cards(rows[start:end])
    if not (grids := [card for card in cards if card[0] == "GRID"]):
        raise Refusal("it has no GRID cards, so it is cut off or no Nastran mesh. Export the mesh again.")
    if any(int(card[2] or 0) for card in cards if card[0] in ("GRID", "GRDSET")):
        raise Refusal("some of its nodes are in a local coordinate system. Export them in the basic system.")
    points = np.array([[_real(word) for word in card[3:6]] for card in grids])
    contents, numbers = Contents(points), {int(card[1]): row for row, card in enumerate(grids)}
    if (points != points[[numbers[int(card[1])] for card in grids]]).any():
        raise Refusal("it has GRID cards of one number at different places. Number its parts apart.")
    _add_elements(contents, cards, numbers)
    if others := sorted({card[0] for card in cards if _OTHER_ELEMENTS.match(card[0])} - set(_ELEMENTS)):
        contents.notes.append(f"the cards {', '.join(others)} are not supported, and are left out.")
    if end is None:
        contents.notes.append("ENDDATA is missing, so the file may be cut off. If it is whole, add that line.")
    return contents
