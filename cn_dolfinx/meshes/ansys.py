"""The ANSYS .msh files that meshio writes."""

import re

import meshio

from cn_dolfinx.meshes.buffers import as_file
from cn_dolfinx.meshes.cell_data import from_meshio
from cn_dolfinx.meshes.contents import Contents, parsing
from cn_dolfinx.meshes.text import encoded, lines, without_mark


def is_ansys(data: bytes) -> bool:
    """Whether a .msh file starts with a section of ANSYS, not with one of Gmsh."""
    return re.match(rb"\s*\(\s*\d", without_mark(data)) is not None


def read_ansys(data: bytes) -> Contents:
    """The contents of a file that lists the nodes of its cells."""
    if re.search(rb"[\r\n]\s*\(\s*(20|30)?13\s*\(", data) and not re.search(rb'\(1 "meshio', data):
        raise ValueError("it is a Fluent mesh, which gives its cells by their faces. Export it as .inp or .bdf.")
    if not re.search(rb"\(\s*[23]01[023]\s*\(", data):
        data = encoded(lines(data))
    with as_file(data) as file, parsing("Write it again."):
        mesh = meshio.ansys.read(file)
    return from_meshio(mesh.points, [mesh])
