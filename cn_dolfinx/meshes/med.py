"""Salome's MED files, through h5py. meshio fails on their fields, on families without a group, and on UTF-8."""

from pathlib import Path
from typing import Any

import numpy as np

from cn_dolfinx.meshes.contents import Block, Contents, Refusal
from cn_dolfinx.meshes.libraries import import_apart
from cn_dolfinx.meshes.orders import in_vtk_order
from cn_dolfinx.meshes.sets import add_node_sets, add_set
from cn_dolfinx.meshes.text import padded_name

_KINDS = {"PO1": "vertex", "SE2": "line", "SE3": "line3", "TR3": "triangle", "TR6": "triangle6", "QU4": "quad"}
_KINDS |= {"QU8": "quad8", "QU9": "quad9", "TE4": "tetra", "T10": "tetra10", "PY5": "pyramid", "PE6": "wedge"}
_KINDS |= {"HE8": "hexahedron", "H20": "hexahedron20", "H27": "hexahedron27"}


def _table(dataset: Any) -> np.ndarray:
    return dataset[()].reshape(-1, dataset.attrs["NBR"]).T


def _groups(families: Any) -> dict[str, list[int]]:
    """The numbers of the families that make up each group."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        for row in family["GRO/NOM"][()] if "GRO" in family else ():
            groups.setdefault(padded_name(row), []).append(family.attrs["NUM"])
    return groups


def _members(entities: Any, families: list[int]) -> np.ndarray:
    return np.flatnonzero(np.isin(entities.get("FAM", ()), families))


def read_med(path: Path) -> Contents:
    """The contents of a file with one mesh, and its groups."""
    h5py = import_apart("h5py", "MED")
    with h5py.File(path, "r") as file:
        name, mesh = next(iter(file["ENS_MAA"].items()))
        steps = [mesh] if "NOE" in mesh else list(mesh.values())
        if (count := len(file["ENS_MAA"]) * len(steps)) != 1:
            raise Refusal(f"it holds {count} meshes. Write one mesh to a file.")
        nodes, elements, families = steps[0]["NOE"], steps[0]["MAI"], steps[0].get("FAS") or file["FAS"][name]
        if unknown := sorted(set(elements) - set(_KINDS)):
            raise Refusal(f"MED's cells of type {unknown[0]} are not supported. Save the mesh as .msh or .vtu.")
        points = _table(nodes["COO"])
        tables = {_KINDS[code]: _table(part["NOD"]) - 1 for code, part in elements.items()}
        blocks = [Block(kind, in_vtk_order(kind, table, points)) for kind, table in tables.items()]
        contents = Contents(points, list(blocks))
        for name, numbers in _groups(families.get("ELEME", {})).items():
            parts = [_members(part, numbers) for part in elements.values()]
            add_set(contents, name, list(map(Block.select, blocks, parts)))
        node_groups = _groups(families.get("NOEUD", {}))
        add_node_sets(contents, {name: _members(nodes, numbers) for name, numbers in node_groups.items()})
    return contents
