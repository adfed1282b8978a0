"""Gmsh's .msh files, through meshio.

meshio accepts files that are cut off or whose counts are wrong, keeps one physical group of each entity, and fails
when only some entities have a group. So it gets checked sections, and the entities apart from the elements.
"""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from meshio.gmsh._gmsh41 import _read_entities
from meshio.gmsh.main import read_buffer

from cn_dolfinx.meshes.contents import SAVE_CELLS, Block, Contents, parsing

_AGAIN = "Save it again from Gmsh."


def _normalised(data: bytes) -> bytes:
    """Undo what editors do to text: byte-order marks, other line ends, blank lines and padding."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        with parsing(_AGAIN):
            data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    binary = re.search(rb"\$MeshFormat(\r?)\n\S+ 1 ", data)
    if binary and binary[1]:
        raise ValueError(f"it is binary, and a conversion of line ends to CRLF has damaged it. {_AGAIN}")
    return data if binary else b"\n".join(filter(None, map(bytes.strip, data.splitlines()))) + b"\n"


def _sections(data: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    opening, position = re.compile(rb"^\$(\w+)\n", re.MULTILINE), 0
    while match := opening.search(data, position):
        name, closing = match[1].decode(), b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise ValueError(f"it is cut off or damaged: ${name} has no $End{name}. {_AGAIN}")
        if name in sections and name in ("Nodes", "Elements"):
            raise ValueError(f"it has more than one ${name} section. {_AGAIN}")
        sections[name], position = data[match.end() : end], end + len(closing)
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


@contextmanager
def _as_file(data: bytes) -> Iterator[IO[bytes]]:
    # meshio reads with np.fromfile, which needs a real file.
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        yield file


def read_msh(path: Path) -> Contents:
    """The contents of a file of format 2.2 or 4.1."""
    sections = _sections(_normalised(path.read_bytes()))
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
    with _as_file(data) as file, parsing(f"Save it again from Gmsh, with Mesh.SaveParametric = 0. {SAVE_CELLS}"):
        mesh = read_buffer(file)
    contents = Contents(mesh.points, names={name: (int(dim), int(tag)) for name, (tag, dim) in mesh.field_data.items()})

    if not (modern and "Entities" in sections):
        for index, cells in enumerate(mesh.cells):
            physical = mesh.cell_data.get("gmsh:physical")
            contents.add_physical(cells, physical[index] if physical else np.zeros(len(cells), dtype=int))
        return contents

    with _as_file(sections["Entities"] + b"$EndEntities\n") as file, parsing(_AGAIN):
        groups, _ = _read_entities(file, text, int(size))
        for cells, entity in zip(mesh.cells, mesh.cell_data["gmsh:geometrical"], strict=True):
            for tag in groups[cells.dim][entity[0]] or [None]:
                tags = None if tag is None else np.full(len(cells), abs(tag))
                contents.blocks.append(Block(cells.type, cells.dim, cells.data, tags))
    if groups[3] and all(block.dim < 3 for block in contents.blocks):
        raise ValueError(f"its model has volumes, but it holds no 3D cells. {SAVE_CELLS}")
    return contents
