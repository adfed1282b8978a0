"""Salome's MED files, through meshio."""

from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio.med._med import med_to_meshio_type

from cn_dolfinx.meshes.buffers import as_path
from cn_dolfinx.meshes.contents import Block, Contents, Refusal, parsing
from cn_dolfinx.meshes.libraries import import_apart
from cn_dolfinx.meshes.sets import add_node_sets, add_set


def _reduce(file: Any) -> None:
    """Remove what meshio trips over and the mesh does not need: fields, and families that are in no group."""
    if len(file["ENS_MAA"]) != 1:
        raise Refusal(f"it holds {len(file['ENS_MAA'])} meshes. Write one mesh to a file.")
    file.pop("CHA", None)
    paths: list[str] = []
    file.visit(paths.append)
    for path in reversed(paths):
        parent, name = ["", *path.split("/")][-2:]
        if parent == "MAI" and name not in med_to_meshio_type:
            raise Refusal(f"MED's cells of type {name} are not supported. Save the mesh as .msh or .vtu.")
        if parent in ("ELEME", "NOEUD") and "GRO" not in file[path]:
            del file[path]
        if (parent, name) == ("GRO", "NOM"):
            # meshio takes each byte for a character, and fails on the negative ones of UTF-8.
            file[path] = file.pop(path)[()].view(np.uint8)


def _groups(families: dict[int, list[str]]) -> dict[str, list[int]]:
    """The families of each group. meshio has made a character of each byte of the name."""
    groups: dict[str, list[int]] = {}
    for family, names in families.items():
        for name in names:
            groups.setdefault(name.encode("latin-1").decode(errors="surrogateescape").strip("\0 "), []).append(family)
    return groups


def read_med(path: Path) -> Contents:
    """The contents of a file with one mesh, and its groups."""
    h5py = import_apart("h5py", "MED")
    with as_path(path.read_bytes()) as copy, parsing("Export it again."):
        with h5py.File(copy, "r+") as file:
            _reduce(file)
        mesh = meshio.med.read(copy)
        blocks = [Block(cells.type, cells.dim, cells.data) for cells in mesh.cells]
        contents = Contents(mesh.points, list(blocks))
        for name, families in _groups(mesh.cell_tags).items():
            pairs = zip(blocks, mesh.cell_data["cell_tags"], strict=True)
            add_set(contents, name, [Block(b.kind, b.dim, b.nodes[np.isin(tags, families)]) for b, tags in pairs])
        node_sets = {
            name: np.flatnonzero(np.isin(mesh.point_data["point_tags"], families))
            for name, families in _groups(mesh.point_tags).items()
            if name not in contents.names
        }
        add_node_sets(contents, node_sets)
    return contents
