"""Gmsh's .msh files, through meshio.

meshio accepts files that are cut off or whose counts are wrong, keeps one physical group of each entity, and fails
when only some entities have a group. So it gets checked sections, and the entities are read here.
"""

import io
import re
from itertools import islice
from pathlib import Path

import meshio
import numpy as np

from cn_dolfinx.meshes.contents import SAVE_CELLS, Block, Contents, Refusal
from cn_dolfinx.meshes.text import as_path, without_mark

_AGAIN = "Save it again from Gmsh."
_PLAIN = "Save it again from Gmsh, in one part and with Mesh.SaveParametric = 0."
_NAMES = b"MeshFormat PhysicalNames Entities PartitionedEntities ParametricNodes Nodes Elements".split()
_SPELLING = {(start + name).lower(): start + name for name in _NAMES for start in (b"$", b"$End")}


def _normalised(data: bytes) -> bytes:
    """Undo what editors do to text: byte-order marks, line ends, blank lines, padding, comments and letter case."""
    data = without_mark(data)
    if (binary := re.search(rb"\$MeshFormat(\r?)\n\S+ 1 ", data)) and binary[1]:
        raise Refusal(f"it is binary, and a conversion of line ends to CRLF has damaged it. {_AGAIN}")
    if binary:
        return data
    rows = (row for row in map(bytes.strip, data.splitlines()) if row and not row.startswith((b"#", b"//")))
    text = b"\n".join(rows) + b"\n"
    return re.sub(rb"(?m)^\$\w+$", lambda match: _SPELLING.get(match[0].lower(), match[0].lower()), text)


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    for match in re.finditer(rb"(?ms)^\$(\w+)\n(?:(.*?)\$[Ee]nd\1)?", data):
        if (name := match[1].decode()) in sections and name in ("Nodes", "Elements"):
            raise Refusal(f"it has more than one ${name} section. {_AGAIN}")
        if match[2] is None:
            raise Refusal(f"it is cut off or damaged: ${name} has no $End{name}. {_AGAIN}")
        sections[name] = match[2]
    if "MeshFormat" not in sections:
        raise Refusal(f"it has no $MeshFormat section, so it is cut off or no Gmsh mesh in UTF-8. {_AGAIN}")
    return sections


def _check_counts(nodes: bytes, elements: bytes, modern: bool) -> None:
    """Raise unless the sections of a text file are as long as they say."""
    words = nodes.split()
    head = [int(word) for word in elements[: elements.index(b"\n")].split()]
    expected_words = 4 * (1 + int(words[0]) + int(words[1])) if modern else 1 + 4 * int(words[0])
    if len(words) != expected_words:
        raise Refusal(f"$Nodes holds {len(words)} numbers where its header promises {expected_words}. {_PLAIN}")
    if (lines := elements.count(b"\n")) != 1 + sum(head[:2]):
        raise Refusal(f"$Elements holds {lines} lines where its header promises {1 + sum(head[:2])}. {_AGAIN}")
    if not modern:
        # meshio takes the last numbers of a line as the nodes, however long the line is.
        sizes = {(row[1], len(row) - int(row[2])) for row in map(bytes.split, elements.splitlines()[1:])}
        if len(sizes) != len(dict(sizes)):
            raise Refusal(f"it is damaged: elements of one type differ in their number of nodes. {_AGAIN}")
    if len(words) > 4 and b"0" in (words[2:3] if modern else words[1::4]):
        raise Refusal("it has a node with the number 0. Number the nodes from 1, as the format requires.")


def _entity_groups(section: bytes, is_text: bool, size: str) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and number."""
    words, stream = iter(section.split()), io.BytesIO(section)

    def take(count: int, kind: str) -> list[int]:
        dtype = np.dtype(kind)
        values = list(islice(words, count)) if is_text else np.frombuffer(stream.read(count * dtype.itemsize), dtype)
        return np.array(values, dtype).reshape(count).tolist()

    groups = {}
    for dim, count in enumerate(take(4, f"u{size}")):
        for _ in range(count):
            (entity,), _box = take(1, "i4"), take(6 if dim else 3, "f8")
            groups[dim, entity] = take(take(1, f"u{size}")[0], "i4")
            take(take(1, f"u{size}")[0] if dim else 0, "i4")  # its boundary
    return groups


def read_msh(path: Path) -> Contents:
    """The contents of a file of format 2.2 or 4.1."""
    sections = _sections(_normalised(path.read_bytes()))
    version, mode, size = sections["MeshFormat"].split(b"\n")[0].decode().split()
    text, modern = mode == "0", version == "4.1"
    if not (modern or version.startswith("2")):
        raise Refusal(f"it has the format {version}. Save it with Mesh.MshFileVersion = 4.1 or 2.2.")
    if "PartitionedEntities" in sections or "ParametricNodes" in sections:
        raise Refusal(f"it is partitioned or parametric. {_PLAIN}")
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise Refusal(f"it has no ${name} section: it is cut off, or was saved before meshing. {_AGAIN}")
    if text:
        _check_counts(sections["Nodes"], sections["Elements"], modern)

    wanted = [name for name in ("MeshFormat", "PhysicalNames", "Nodes", "Elements") if name in sections]
    data = b"".join(b"$%b\n%b$End%b\n" % (name.encode(), sections[name], name.encode()) for name in wanted)
    with as_path(data) as copy:
        mesh = meshio.gmsh.read(copy)
    names = {name: (int(dim), int(tag)) for name, (tag, dim) in mesh.field_data.items()}
    contents = Contents(mesh.points, names=names, advice=SAVE_CELLS)
    groups = _entity_groups(sections["Entities"], text, size) if modern and "Entities" in sections else {}
    for index, cells in enumerate(mesh.cells):
        block, own = Block(cells.type, cells.data), {name: rows[index] for name, rows in mesh.cell_data.items()}
        for tags in groups[cells.dim, own["gmsh:geometrical"][0]] or [0] if groups else [own.get("gmsh:physical", 0)]:
            contents.add_physical(block, np.full(len(cells), tags))
    if any(dim == 3 for dim, _ in groups) and all(block.dim < 3 for block in contents.blocks):
        raise Refusal(f"its model has volumes, but it holds no 3D cells. {SAVE_CELLS}")
    present = {(block.dim, tag) for block in contents.blocks if block.tags is not None for tag in np.unique(block.tags)}
    if empty := [name for name, group in names.items() if group not in present]:
        contents.notes.append(f"the groups {empty} have no elements. With Mesh.SaveAll = 1, only format 4.1 has tags.")
    return contents
