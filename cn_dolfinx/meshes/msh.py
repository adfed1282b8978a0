"""Gmsh's .msh files, through meshio.

meshio accepts files that are cut off or whose counts are wrong, keeps one physical group of each entity, and fails
when only some entities have a group. So it gets checked sections, and the entities apart from the elements.
"""

import re

import numpy as np
from meshio.gmsh._gmsh41 import _read_entities
from meshio.gmsh.main import read_buffer

from cn_dolfinx.meshes.buffers import as_file
from cn_dolfinx.meshes.contents import SAVE_CELLS, Block, Contents, parsing
from cn_dolfinx.meshes.text import without_mark

_AGAIN = "Save it again from Gmsh."
_NAMES = (
    b"MeshFormat",
    b"PhysicalNames",
    b"Entities",
    b"PartitionedEntities",
    b"ParametricNodes",
    b"Nodes",
    b"Elements",
)
_SPELLING = {(start + name).lower(): start + name for name in _NAMES for start in (b"$", b"$End")}


def _normalised(data: bytes) -> bytes:
    """Undo what editors do to text: byte-order marks, line ends, blank lines, padding, comments and letter case."""
    data = without_mark(data)
    binary = re.search(rb"\$MeshFormat(\r?)\n\S+ 1 ", data)
    if binary and binary[1]:
        raise ValueError(f"it is binary, and a conversion of line ends to CRLF has damaged it. {_AGAIN}")
    if binary:
        return data
    rows = (row for row in map(bytes.strip, data.splitlines()) if row and not row.startswith((b"#", b"//")))
    text = b"\n".join(rows) + b"\n"
    return re.sub(rb"(?m)^\$\w+$", lambda match: _SPELLING.get(match[0].lower(), match[0].lower()), text)


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    opening, position = re.compile(rb"^\$(\w+)\n", re.MULTILINE), 0
    while match := opening.search(data, position):
        name = match[1].decode()
        closing = re.compile(rb"\$[Ee]nd" + match[1]).search(data, match.end())
        if not closing:
            raise ValueError(f"it is cut off or damaged: ${name} has no $End{name}. {_AGAIN}")
        if name in sections and name in ("Nodes", "Elements"):
            raise ValueError(f"it has more than one ${name} section. {_AGAIN}")
        sections[name], position = data[match.end() : closing.start()], closing.end()
    if "MeshFormat" not in sections:
        raise ValueError(f"it has no $MeshFormat section, so it is cut off or no Gmsh mesh in UTF-8. {_AGAIN}")
    return sections


def _check_counts(nodes: bytes, elements: bytes, modern: bool) -> None:
    """Raise unless the sections of a text file are as long as they say."""
    with parsing(_AGAIN):
        words = nodes.split()
        head = [int(word) for word in elements[: elements.index(b"\n")].split()]
        expected_words = 4 * (1 + int(words[0]) + int(words[1])) if modern else 1 + 4 * int(words[0])
        expected_lines = 1 + sum(head[:2])
    if len(words) != expected_words:
        raise ValueError(
            f"$Nodes holds {len(words)} numbers where its header promises {expected_words}. "
            "Save it again from Gmsh, with Mesh.SaveParametric = 0."
        )
    if (lines := elements.count(b"\n")) != expected_lines:
        raise ValueError(f"$Elements holds {lines} lines where its header promises {expected_lines}. {_AGAIN}")
    if not modern:
        # meshio takes the last numbers of a line as the nodes, however long the line is.
        with parsing(_AGAIN):
            sizes = {(row[1], len(row) - int(row[2])) for row in map(bytes.split, elements.splitlines()[1:])}
        if len(sizes) != len(dict(sizes)):
            raise ValueError(f"it is damaged: elements of one type differ in their number of nodes. {_AGAIN}")
    if len(words) > 4 and b"0" in (words[2:3] if modern else words[1::4]):
        raise ValueError("it has a node with the number 0. Number the nodes from 1, as the format requires.")


def read_msh(data: bytes) -> Contents:
    """The contents of a file of format 2.2 or 4.1."""
    sections = _sections(_normalised(data))
    with parsing(_AGAIN):
        version, mode, size = sections["MeshFormat"].split(b"\n")[0].decode().split()
    text, modern = mode == "0", version == "4.1"
    if not (modern or version.startswith("2")):
        raise ValueError(f"it has the format {version}. Save it with Mesh.MshFileVersion = 4.1 or 2.2.")
    if "PartitionedEntities" in sections or "ParametricNodes" in sections:
        raise ValueError("it is partitioned or parametric. Save it in one part, with Mesh.SaveParametric = 0.")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name} section: it is cut off, or was saved before meshing. {_AGAIN}")
    if text:
        _check_counts(sections["Nodes"], sections["Elements"], modern)
    try:
        sections.get("PhysicalNames", b"").decode()
    except UnicodeDecodeError:
        raise ValueError("the names of its physical groups are not in UTF-8. Save it in that encoding.") from None

    wanted = [name for name in ("MeshFormat", "PhysicalNames", "Nodes", "Elements") if name in sections]
    data = b"".join(b"$%b\n%b$End%b\n" % (name.encode(), sections[name], name.encode()) for name in wanted)
    with as_file(data) as file, parsing(f"Save it again from Gmsh, with Mesh.SaveParametric = 0. {SAVE_CELLS}"):
        mesh = read_buffer(file)
    contents = Contents(mesh.points, names={name: (int(dim), int(tag)) for name, (tag, dim) in mesh.field_data.items()})
    contents.advice = SAVE_CELLS

    if not (modern and "Entities" in sections):
        for index, cells in enumerate(mesh.cells):
            physical = mesh.cell_data.get("gmsh:physical")
            contents.add_physical(cells, physical[index] if physical else np.zeros(len(cells), dtype=int))
        return contents

    with as_file(sections["Entities"] + b"$EndEntities\n") as file, parsing(_AGAIN):
        groups, _ = _read_entities(file, text, int(size))
        for cells, entity in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True):
            for tag in groups[cells.dim][entity[0]] or [None]:
                tags = None if tag is None else np.full(len(cells), abs(tag))
                contents.blocks.append(Block(cells.type, cells.dim, cells.data, tags))
    if groups[3] and all(block.dim < 3 for block in contents.blocks):
        raise ValueError(f"its model has volumes, but it holds no 3D cells. {SAVE_CELLS}")
    return contents
