"""Abaqus and CalculiX input files.

meshio keeps only the last block of nodes, ignores instances, and lacks most plane elements. So they are read here.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from cn_dolfinx.meshes.abaqus_deck import Card, read_cards
from cn_dolfinx.meshes.contents import Block, Contents, Refusal, parsing
from cn_dolfinx.meshes.orders import SIDES, in_vtk_order, shape, side_block
from cn_dolfinx.meshes.sets import add_node_sets, add_set

# For each dimension, the element types, whose group is the number of nodes, and the kind for each such number.
_TYPES = {
    3: r"(?:[DA]?C3D|SC|CSS|COH3D)(\d+)",
    2: r"(?:CPS|CPEG?|CG?AX|DCAX|[DA]C2D|COH2D|M3D|R3D|SFM3D|STRI|D?S)(\d)",
    1: r"(?:T[23]D|R2D)(\d)",
}
_KINDS = {
    3: {4: "tetra", 10: "tetra10", 8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"}
    | {5: "pyramid", 6: "wedge", 15: "wedge15"},
    2: {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"},
    1: {2: "line", 3: "line3"},
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "PARAMETER", "IMPORT")
_FLAT = "Write a file that lists all nodes in Cartesian coordinates, and all elements."
_GMSH_ENTITY = re.compile(r"(Line|Surface|Volume)\d+")

type _Key = tuple[str, str]  # an instance, and a number or a name within it in upper case


def _element_type(card: Card) -> tuple[int, int] | None:
    """The dimension and the number of nodes, or None for springs, masses and the like."""
    name = card.options["TYPE"].upper()
    if re.match(r"B[23]\d", name):
        # meshio calls 3-node lines B33, and a third node of B31 only orients the beam.
        return 1, 3 if name[2] != "1" and len(card.rows[0]) > 3 else 2
    for dim, pattern in _TYPES.items():
        if match := re.match(pattern, name):
            if int(match[1]) not in _KINDS[dim]:
                raise Refusal(f"elements of type {name} are not supported. Use those of order 1 or 2.")
            return dim, int(match[1])
    return None


def _numbers(row: list[str], size: int) -> list[float]:
    return [float(word.upper().replace("D", "E") or 0) for word in (row + [""] * size)[:size]]


def _placed(points: np.ndarray, rows: list[list[str]]) -> np.ndarray:
    """Apply the rows of an instance: a translation, then a rotation about the line through two points."""
    for row in rows:
        if len(row) <= 3:
            points = points + _numbers(row, 3)
        else:
            start, end, (angle,) = np.split(np.array(_numbers(row, 7)), [3, 6])
            axis = (end - start) / np.linalg.norm(end - start)
            points = start + Rotation.from_rotvec(angle * axis, degrees=True).apply(points - start)
    return points


@dataclass
class _Model:
    """What the cards have defined so far. Nodes are rows of the points; elements are a block and a row of it."""

    points: list[np.ndarray] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    members: dict[str, dict[_Key, list]] = field(default_factory=lambda: {"NSET": {}, "ELSET": {}, "SURFACE": {}})
    names: dict[_Key, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def find(self, kind: str, instance: str, word: str) -> list:
        """The members of a set, or the one node or element of a number."""
        prefix, _, rest = word.upper().partition(".")
        for key in (instance.upper(), word.upper().lstrip("0") if word.isdigit() else word.upper()), (prefix, rest):
            if key in self.members[kind]:
                return self.members[kind][key]
        what = "node" if kind == "NSET" else "element"
        raise Refusal(f"it refers to the {what} or {what} set {word!r}, which it does not define. It may be cut off.")

    def extend(self, kind: str, instance: str, card: Card, members: list) -> None:
        """Add to the set that a card names, if it names one."""
        if name := card.options.get("NAME" if kind == "SURFACE" else kind):
            key = instance.upper(), name.upper()
            self.members[kind].setdefault(key, []).extend(members)
            if "INTERNAL" not in card.options:
                self.names.setdefault(key, f"{instance}.{name}" if instance else name)

    def add_nodes(self, instance: str, card: Card, placement: list[list[str]]) -> None:
        if card.options.get("SYSTEM", "R").upper() != "R":
            raise Refusal(f"its nodes are in cylindrical or spherical coordinates. {_FLAT}")
        rows = range(len(self.points), len(self.points) + len(card.rows))
        self.points.extend(_placed(np.reshape([_numbers(row[1:], 3) for row in card.rows], (-1, 3)), placement))
        for row, words in zip(rows, card.rows, strict=True):
            self.members["NSET"][instance.upper(), str(int(words[0]))] = [row]
        self.extend("NSET", instance, card, list(rows))

    def add_elements(self, instance: str, card: Card) -> None:
        if (found := _element_type(card)) is None:
            self.notes.append(f"the elements of type {card.options['TYPE']} are no solids, and are left out.")
            self.members["ELSET"].update({(instance.upper(), row[0]): [] for row in card.rows})
            self.extend("ELSET", instance, card, [])
            return
        dim, size = found
        words = [word for row in card.rows for word in (row[: size + 1] if dim == 1 else row)]
        table = np.reshape(words, (-1, size + 1)).tolist()
        nodes = np.array([[self.find("NSET", instance, word)[0] for word in row[1:]] for row in table])
        members = [(len(self.blocks), row) for row in range(len(table))]
        self.blocks.append(Block(_KINDS[dim][size], dim, nodes))
        for member, row in zip(members, table, strict=True):
            self.members["ELSET"][instance.upper(), str(int(row[0]))] = [member]
        self.extend("ELSET", instance, card, members)

    def add_members(self, instance: str, card: Card) -> None:
        kind, within = card.keyword, card.options.get("INSTANCE", instance)
        if kind == "NSET" and "ELSET" in card.options:
            elements = self.find("ELSET", within, card.options["ELSET"])
            members = [node for block, row in elements for node in self.blocks[block].nodes[row]]
        elif "GENERATE" in card.options:
            spans = [range(int(row[0]), int(row[1]) + 1, int(row[2]) if row[2:] else 1) for row in card.rows]
            keys = ((within.upper(), str(number)) for span in spans for number in span)
            members = [member for key in keys for member in self.members[kind].get(key, [])]
        else:
            members = [member for row in card.rows for word in row if word for member in self.find(kind, within, word)]
        self.extend(kind, instance, card, members)

    def add_surface(self, instance: str, card: Card) -> None:
        kind = card.options.get("TYPE", "ELEMENT").upper()
        if kind == "NODE":
            nodes = [node for row in card.rows for node in self.find("NSET", instance, row[0])]
            self.extend("NSET", instance, Card("NSET", {"NSET": card.options["NAME"]}), nodes)
        elif kind == "ELEMENT" and all(re.fullmatch(r"[Ss]\d", "".join(row[1:2])) for row in card.rows):
            sides = [
                (*member, int(row[1][1]) - 1) for row in card.rows for member in self.find("ELSET", instance, row[0])
            ]
            self.extend("SURFACE", instance, card, sides)
        else:
            self.notes.append(f"the surface {card.options['NAME']!r} is left out: it names no faces S1 to S6.")

    def add(self, instance: str, cards: list[Card], placement: list[list[str]]) -> None:
        """Add the cards of one instance. Nodes come first and elements next, wherever the file has them."""
        for card in sorted(cards, key=lambda card: {"NODE": 0, "ELEMENT": 1}.get(card.keyword, 2)):
            if card.keyword in _GENERATORS and (card.rows or card.keyword != "SYSTEM"):
                raise Refusal(f"it uses *{card.keyword}, which is not supported. {_FLAT}")
            if card.keyword == "NODE":
                self.add_nodes(instance, card, placement)
            elif card.keyword == "ELEMENT" and card.rows:
                self.add_elements(instance, card)
            elif card.keyword in ("NSET", "ELSET"):
                self.add_members(instance, card)
            elif card.keyword == "SURFACE":
                self.add_surface(instance, card)

    def selection(self, kind: str, key: _Key) -> list[Block]:
        """The elements of a set, or the faces of a surface."""
        rows: dict[tuple[int, ...], list[int]] = {}
        for block, row, *side in sorted(set(self.members[kind].get(key, []))):
            rows.setdefault((block, *side), []).append(row)
        chosen = [(self.blocks[index], side, np.array(part)) for (index, *side), part in rows.items()]
        return [
            side_block(block, part, side[0]) if side else Block(block.kind, block.dim, block.nodes[part])
            for block, side, part in chosen
            if not side or shape(block.kind) in SIDES
        ]


def _model(cards: list[Card]) -> _Model:
    parts: dict[str, list[Card]] = {}
    instances: list[tuple[Card, list[Card]]] = []
    current = outside = list[Card]()
    for card in cards:
        if card.keyword == "PART":
            current = parts[card.options["NAME"].upper()] = []
        elif card.keyword == "INSTANCE":
            instances.append((card, current := list(parts[card.options["PART"].upper()])))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    model = _Model()
    for card, inside in instances:
        model.add(card.options["NAME"], inside, card.rows)
    for name, inside in () if instances else parts.items():
        model.add(name if len(parts) > 1 else "", inside, [])
    model.add("", outside, [])
    return model


def read_abaqus(path: Path) -> Contents:
    """The contents of a file, with its instances in their places, and its sets and surfaces as groups."""
    cards = read_cards(path)
    if not any(card.keyword == "NODE" for card in cards):
        raise ValueError("it has no *NODE keyword, so it is cut off or no Abaqus mesh. Export the mesh again.")
    with parsing("Export it again."):
        model = _model(cards)
        points = np.array(model.points)
        for block in model.blocks:
            block.nodes = in_vtk_order(block.kind, block.nodes, points)
        contents = Contents(points, list(model.blocks), notes=model.notes)
        # Gmsh adds a set for each entity, which would take the elements from the groups that the user has made.
        names = {key: name for key, name in model.names.items() if not _GMSH_ENTITY.fullmatch(name)} or model.names
        node_sets = {}
        for key, name in names.items():
            elements = model.selection("ELSET", key)
            nodes = np.unique(np.array(model.members["NSET"].get(key, []), dtype=int))
            # Abaqus/CAE writes each set twice, as its nodes and as the elements that touch them.
            if not (len(nodes) and any(not np.isin(block.nodes, nodes).all() for block in elements)):
                add_set(contents, name, elements)
            if len(nodes) and name not in contents.names:
                node_sets[name] = nodes
            add_set(contents, name, model.selection("SURFACE", key))
        add_node_sets(contents, node_sets)
    return contents
