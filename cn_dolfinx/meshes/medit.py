"""Medit's .mesh and .meshb files. meshio reads the binary ones; of text it knows only one layout."""

import io
import re
from contextlib import redirect_stderr
from pathlib import Path

import meshio
import numpy as np

from cn_dolfinx.meshes.contents import SHAPES, Block, Contents, Refusal
from cn_dolfinx.meshes.text import as_path, lines

_CELLS = {"Edges": "line", "Triangles": "triangle", "Quadrilaterals": "quad", "Tetrahedra": "tetra"}
_CELLS |= {"Prisms": "wedge", "Pyramids": "pyramid", "Hexahedra": "hexahedron", "Hexaedra": "hexahedron"}
_NO_END = "it has no End, so it may be cut off."


def read_medit(path: Path) -> Contents:
    """The contents of a text file, which is a free run of words, with the references of its elements as tags."""
    text = " ".join(line.partition("#")[0] for line in lines(path.read_bytes()))
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w+)(?!\S)", text)
    sections = [(name.capitalize(), body.split()) for name, body in zip(parts[::2], parts[1::2], strict=True)]
    names = dict(sections)
    if "Meshversionformatted" not in names:
        raise Refusal("it has no MeshVersionFormatted, so it is no Medit mesh. Other .mesh formats are not read.")
    if any(re.fullmatch(f"({'|'.join(_CELLS)})[pq]\\d", name) for name in names):
        raise Refusal("Medit's cells of higher order are not supported. Save the mesh as .msh or .vtu.")
    count, *words = names["Vertices"]
    contents = Contents(np.array(words, float).reshape(int(count), int(names["Dimension"][0]) + 1)[:, :-1])
    for name, words in sections:
        if name in _CELLS and words != ["0"]:
            table = np.array(words[1:], np.int64).reshape(int(words[0]), SHAPES[_CELLS[name]][1] + 1)
            contents.blocks.append(Block(_CELLS[name], table[:, :-1] - 1, table[:, -1]))
        elif name not in ("Meshversionformatted", "Dimension", "Vertices") and len(words) > 1:
            contents.notes.append(f"the section {name} is left out.")
    contents.notes += [_NO_END] * ("End" not in names)
    return contents


def read_medit_binary(path: Path) -> Contents:
    """The contents of a binary file, with the references of its elements as tags."""
    with as_path(path.read_bytes(), ".meshb") as copy, redirect_stderr(io.StringIO()) as printed:
        mesh = meshio.medit.read(copy)
    pairs = zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True)
    skipped = re.findall(r"Gmf(\w+)", printed.getvalue())
    notes = [_NO_END if name == "End" else f"the section {name} is left out." for name in skipped]
    return Contents(mesh.points, [Block(cells.type, cells.data, tags) for cells, tags in pairs], notes=notes)
