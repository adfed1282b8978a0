"""Abaqus and CalculiX input files.

meshio keeps only the last block of nodes, ignores instances, and lacks most plane elements. So they are read here.
"""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from cn_dolfinx.meshes.abaqus_deck import GENERATORS, JOINTS, Card, read_cards
from cn_dolfinx.meshes.contents import Block, Contents, Refusal, shape
from cn_dolfinx.meshes.orders import SIDES, in_vtk_order, side_block
from cn_dolfinx.meshes.sets import add_node_sets, add_set

# The element types, whose group is the number of nodes, and the kind for each such number.
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 15: "wedge15", 20: "hexahedron20"}
_PLATES = {3: "triangle", 6: "triangle6", 4: "quad", 8: "quad8", 9: "quad9"}
_TYPES = {
    r"(?:[DA]?C3D|SC|CSS|COH3D)(\d+)": _SOLIDS | {27: "hexahedron27"},
    r"(?:CPS|CPEG?|CG?AX|DCAX|[DA]C2D|COH2D|M3D|R3D|SFM3D|STRI|D?S)(\d)": _PLATES,
    r"(?:T[23]D|R2D)(\d)": {2: "line", 3: "line3"},
}
_FULL_LINE = 16  # fields
_FLAT = "Write a file that lists all nodes in Cartesian coordinates, and all elements."
_GMSH_ENTITY = re.compile(r"(?i)(Line|Surface|Volume)\d+")

type _Key = tuple[str, str | int]  # an instance, in upper case, and a name within it likewise, or a number
type _Element = tuple[str, tuple[int, ...]]  # a kind, and rows of the points; a node is a vertex


def _element_type(card: Card) -> tuple[str, int] | None:
    """The kind and the number of nodes, or None for springs, masses and the like."""
    name = card.options["TYPE"].upper()
    if re.match(r"B[23]\d", name):
        # meshio calls 3-node lines B33, and a third node of B31 only orients the beam.
        return ("line3", 3) if name[2] != "1" and len(card.rows[0]) > 3 else ("line", 2)
    for pattern, kinds in _TYPES.items():
        if match := re.match(pattern, name):
            if int(match[1]) not in kinds:
                raise Refusal(f"elements of type {name} are not supported. Use those of order 1 or 2.")
            return kinds[int(match[1])], int(match[1])
    return None


def _numbers(row: list[str], size: int) -> list[float]:
    return [float(word.upper().replace("D", "E") or 0) for word in (row + [""] * size)[:size]]


def _element_rows(card: Card, size: int) -> list[list[str]]:
    """The number and the nodes of each element, which may take several lines, and may have nodes to spare."""
    table: list[list[str]] = []
    for row in card.rows:
        if table and len(row) <= size and (len(table[-1]) <= size or len(table[-1]) == _FULL_LINE):
            table[-1] += row
        else:
            table.append(list(row))
    if short := [row[0] for row in table if len(row) <= size]:
        raise Refusal(f"its element {short[0]} has fewer than {size} nodes. It is damaged or cut off.")
    return table


def _blocks(elements: list[_Element]) -> list[Block]:
    return [Block(kind, np.array([x for k, x in elements if k == kind])) for kind in sorted({k for k, _ in elements})]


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


class _Model:
    """Fills the contents of a file from its cards, and keeps the members of each number, set and surface."""

    def __init__(self, contents: Contents) -> None:
        self.contents, self.note, self.names = contents, contents.notes.append, dict[_Key, str]()
        self.members: dict[str, dict[_Key, list[_Element]]] = {"NSET": {}, "ELSET": {}, "SURFACE": {}}

    def find(self, kind: str, instance: str, card: Card, words: list[str]) -> list[_Element]:
        """The members of sets. A set may be named by a number, but in a line of data a node or element comes first."""
        found, strays, table = [], list[str](), self.members[kind]
        is_option = (card.keyword, kind) == ("NSET", "ELSET")
        for word in filter(None, words):
            places = (instance.upper(), word.upper()), word.upper().partition(".")[::2]
            keys = [(at, int(name)) for at, name in places if name.isdigit() and not is_option] + list[_Key](places)
            found += next((table[key] for key in keys if key in table), [])
            strays += [word] if table.keys().isdisjoint(keys) else []
        if strays:
            owner = card.options.get(card.keyword, card.options.get("NAME"))
            self.note(f"members of the set {owner!r} that are not defined, such as {strays[0]}, are left out.")
        return found

    def extend(self, kind: str, instance: str, card: Card, members: list[_Element]) -> None:
        """Add to the set that a card names, if it names one."""
        if name := card.options.get("NAME" if card.keyword == "SURFACE" else kind):
            self.members[kind].setdefault(key := (instance.upper(), name.upper()), []).extend(members)
            if "INTERNAL" not in card.options:
                self.names.setdefault(key, f"{instance}.{name}" if instance else name)

    def define(self, kind: str, instance: str, card: Card, rows: list[list[str]], block: Block) -> None:
        members = [(block.kind, tuple(nodes)) for nodes in block.nodes.tolist()]
        self.members[kind] |= {(instance.upper(), int(row[0])): [each] for row, each in zip(rows, members, strict=True)}
        self.extend(kind, instance, card, members)

    def add_nodes(self, instance: str, card: Card, placement: list[list[str]]) -> None:
        if card.options.get("SYSTEM", "R")[:1].upper() != "R":
            raise Refusal(f"its nodes are in cylindrical or spherical coordinates. {_FLAT}")
        old, new = self.contents.points, _placed(np.array([_numbers(row[1:], 3) for row in card.rows]), placement)
        self.contents.points = np.concatenate([old, new])
        self.define("NSET", instance, card, card.rows, Block("vertex", len(old) + np.arange(len(new))[:, None]))

    def add_elements(self, instance: str, card: Card) -> None:
        if (found := _element_type(card)) is None:
            self.note(f"the elements of type {card.options['TYPE']} are not supported, and are left out.")
            self.members["ELSET"] = {(instance.upper(), int(row[0])): [] for row in card.rows} | self.members["ELSET"]
            return self.extend("ELSET", instance, card, [])
        (kind, size), known = found, self.members["NSET"]
        table = _element_rows(card, size)
        if size > 2 and (long := [row[0] for row in table if len(row) > size + 1]):
            self.note(f"elements list more than their {size} nodes, such as {long[0]}. The surplus is left out.")
        words = [word for row in table for word in row[1 : size + 1]]
        if stray := next((word for word in words if word.isdigit() and (instance.upper(), int(word)) not in known), ""):
            raise Refusal(f"it refers to the node or node set {stray!r}, which it does not define. It may be cut off.")
        nodes = np.reshape([nodes for _, nodes in self.find("NSET", instance, card, words)], (len(table), size))
        self.contents.blocks.append(Block(kind, in_vtk_order(kind, nodes, self.contents.points)))
        self.define("ELSET", instance, card, table, self.contents.blocks[-1])

    def add_members(self, instance: str, card: Card) -> None:
        kind, within = card.keyword, card.options.get("INSTANCE", instance)
        if kind == "NSET" and "ELSET" in card.options:
            elements = self.find("ELSET", within, card, [card.options["ELSET"]])
            members: list[_Element] = [("vertex", (node,)) for _, nodes in elements for node in nodes]
        elif "GENERATE" in card.options:
            spans = [range(int(row[0]), int(row[1]) + 1, int(row[2]) if row[2:] else 1) for row in card.rows]
            members = [each for span in spans for n in span for each in self.members[kind].get((within.upper(), n), [])]
        else:
            members = self.find(kind, within, card, [word for row in card.rows for word in row])
        self.extend(kind, instance, card, members)

    def add_surface(self, instance: str, card: Card) -> None:
        if card.options.get("TYPE", "ELEMENT").upper().startswith("N"):
            return self.extend("NSET", instance, card, self.find("NSET", instance, card, [row[0] for row in card.rows]))
        faces: list[_Element] = []
        for label in sorted({"".join(row[1:2]).upper() for row in card.rows}):
            words = [row[0] for row in card.rows if "".join(row[1:2]).upper() == label]
            number = int(label[1]) if re.fullmatch("S[1-6]", label) else 0
            blocks = _blocks(self.find("ELSET", instance, card, words)) if number else []
            sides = [side_block(b, number - 1) for b in blocks if number <= len(SIDES.get(shape(b.kind), ()))]
            faces += [(side.kind, tuple(nodes)) for side in sides for nodes in side.nodes.tolist()]
            if not sides or len(sides) < len(blocks):
                self.note(f"of the surface {card.options['NAME']!r}, all but faces S1 to S6 of solids is left out.")
        self.extend("SURFACE", instance, card, faces)

    def add(self, instance: str, cards: list[Card], placement: list[list[str]]) -> None:
        """Add the cards of one instance. Nodes come first and elements next, wherever the file has them."""
        for card in sorted(cards, key=lambda card: {"NODE": 0, "ELEMENT": 1}.get(card.keyword, 2)):
            if card.keyword in GENERATORS and (card.rows or card.keyword != "SYSTEM"):
                raise Refusal(f"it uses *{card.keyword}, which is not supported. {_FLAT}")
            if card.keyword == "NODE" and card.rows:
                self.add_nodes(instance, card, placement)
            elif card.keyword == "ELEMENT" and card.rows:
                self.add_elements(instance, card)
            elif card.keyword in ("NSET", "ELSET"):
                self.add_members(instance, card)
            elif card.keyword == "SURFACE":
                self.add_surface(instance, card)
            elif card.keyword in JOINTS:
                self.note(f"*{card.keyword} is left out: what it joins or holds rigid is free in the mesh.")


def _hide_entities(cards: list[Card]) -> None:
    """Gmsh adds a set for each of its entities. These give way to the sets that the user has made, if there are any."""
    own = [card for card in cards if card.keyword in ("NSET", "ELSET", "SURFACE")]
    for card in (card for card in cards if own and card.keyword == "ELEMENT" and card.is_from_gmsh):
        if _GMSH_ENTITY.fullmatch(name := card.options.get("ELSET", "")):
            is_taken = any(each.keyword == "ELSET" and each.options["ELSET"].upper() == name.upper() for each in own)
            card.options |= {"ELSET": "" if is_taken else name, "INTERNAL": ""}


def _add_parts(model: _Model, cards: list[Card]) -> None:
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
    for card, inside in instances:
        model.add(card.options["NAME"], inside, card.rows)
    for name, inside in parts.items():
        if not instances:
            model.add(name if len(parts) > 1 else "", inside, [])
        elif all(card.options["PART"].upper() != name for card, _ in instances):
            model.note(f"the part {name!r} has no instance, and is left out.")
    model.add("", outside, [])


def read_abaqus(path: Path) -> Contents:
    """The contents of a file, with its instances in their places, and its sets and surfaces as groups."""
    model, node_sets = _Model(contents := Contents(np.zeros((0, 3)))), {}
    cards = read_cards(path, contents.notes)
    if not any(card.keyword == "NODE" for card in cards):
        raise Refusal("it has no *NODE keyword, so it is cut off or no Abaqus mesh. Export the mesh again.")
    _hide_entities(cards)
    _add_parts(model, cards)
    for key, name in model.names.items():
        sets = {kind: _blocks(table[key]) for kind, table in model.members.items() if key in table}
        nodes = np.array([node for _, (node,) in model.members["NSET"].get(key, [])], dtype=int)
        inside = [np.isin(block.nodes, nodes) for block in sets.get("ELSET", [])]
        # Abaqus/CAE writes each set twice, as its nodes and as the elements that touch them.
        if inside and all(rows.any(axis=1).all() for rows in inside):
            del sets["NSET" if all(rows.all() for rows in inside) else "ELSET"]
        if sets.pop("NSET", None) is not None:
            node_sets[name] = nodes
        for blocks in sets.values():
            add_set(contents, name, blocks)
    add_node_sets(contents, node_sets)
    return contents
