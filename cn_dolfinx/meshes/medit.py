"""Medit's .mesh and .meshb files, through meshio."""

import re
from pathlib import Path

from meshio.medit._medit import read_ascii_buffer, read_binary_buffer

from cn_dolfinx.meshes.buffers import as_file, as_path
from cn_dolfinx.meshes.cell_data import from_meshio
from cn_dolfinx.meshes.contents import Contents, parsing
from cn_dolfinx.meshes.text import encoded, lines

_AGAIN = "Write it again."
_CELLS = ("Edges", "Triangles", "Quadrilaterals", "Tetrahedra", "Prisms", "Pyramids", "Hexahedra", "Hexaedra")


def _plain(data: bytes) -> bytes:
    """The sections that hold the mesh, laid out as meshio needs them. The format itself is a free run of words."""
    text = " ".join(line.partition("#")[0] for line in lines(data))
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w+)(?!\S)", text)
    sections = [(name.capitalize(), body.split()) for name, body in zip(parts[::2], parts[1::2], strict=True)]
    names = [name for name, _ in sections]
    if "Meshversionformatted" not in names:
        raise ValueError("it has no MeshVersionFormatted, so it is no Medit mesh. Other .mesh formats are not read.")
    if any(re.fullmatch(f"({'|'.join(_CELLS)})[pq]\\d", name) for name in names):
        raise ValueError("Medit's cells of higher order are not supported. Save the mesh as .msh or .vtu.")
    # Version 1 would round the coordinates to single precision.
    rows = ["MeshVersionFormatted 2"]
    for name, words in sections:
        if name == "Dimension" or (name in ("Vertices", *_CELLS) and words != ["0"]):
            rows += [name, *words[:1], " ".join(words[1:])]
    return encoded(rows)


def read_medit(path: Path) -> Contents:
    """The contents of a text file, with the references of its elements as tags."""
    with as_path(_plain(path.read_bytes())) as plain, parsing(_AGAIN), plain.open(encoding="utf-8") as file:
        mesh = read_ascii_buffer(file)
    return from_meshio(mesh.points, [mesh])


def read_medit_binary(path: Path) -> Contents:
    """The contents of a binary file, with the references of its elements as tags."""
    with as_file(path.read_bytes()) as file, parsing(_AGAIN):
        mesh = read_binary_buffer(file)
    return from_meshio(mesh.points, [mesh])
