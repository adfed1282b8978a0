"""Meshes from files."""

import os
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import graph, io
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags, meshtags_from_entities

from cn_dolfinx.core.limits import require_within
from cn_dolfinx.core.parallel import collective, warn
from cn_dolfinx.meshes.building import distribute
from cn_dolfinx.meshes.cleaning import Arrays, clean
from cn_dolfinx.meshes.contents import Contents
from cn_dolfinx.meshes.numbering import with_file_numbers
from cn_dolfinx.meshes.tag_file import add_tags
from cn_dolfinx.meshes.validity import describe_inverted, inverted_cell

_TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def _load(path: Path, tags: Path | None) -> tuple[Arrays, Contents]:
    # meshio is slow to import, and most runs read no file.
    from cn_dolfinx.meshes.formats import naming, read_contents

    contents = read_contents(path)
    if tags is not None:
        other = read_contents(tags)
        with naming(tags):
            add_tags(contents, other)
    with naming(path):
        return clean(contents), contents


def _without_rows(arrays: Arrays) -> Arrays:
    tagged = {dim: (nodes[:0], tags[:0]) for dim, (nodes, tags) in arrays.tagged.items()}
    return replace(arrays, cells=arrays.cells[:0], points=arrays.points[:0], tagged=tagged)


def _mesh_tags(mesh: Mesh, dim: int, nodes: np.ndarray, values: np.ndarray) -> MeshTags:
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities, values = io.distribute_entity_data(mesh, dim, np.ascontiguousarray(nodes), values)
    tags = meshtags_from_entities(mesh, dim, graph.adjacencylist(entities), values)
    tags.name = _TAG_NAMES[mesh.topology.dim - dim]
    return tags


def read_mesh(comm: MPI.Comm, path: str | os.PathLike[str], *, tags: str | os.PathLike[str] | None = None) -> MeshData:
    """Read a mesh file, and distribute the mesh with ghost cells across facets.

    A plane mesh loses its constant coordinate. Repeated cells and unused nodes are dropped; coincident nodes stay
    apart. The cells of a uniform rectangular grid get equal local axes, as :func:`bfs_space` needs. The nodes of an
    XDMF file keep their numbers, so that ``XDMFFile.read_meshtags`` works on the mesh.

    Collective. Rank 0 reads the files.

    Args:
        comm: The ranks that share the mesh.
        path: A file of Gmsh, XDMF, Abaqus, VTK, Medit, MED, Exodus, Nastran or ANSYS, as its suffix says.
        tags: A second file with tags of the same mesh, such as an ``.xdmf`` file of its facets. They replace those
            of their dimension in the first file.

    Returns:
        ``mesh``; ``cell_tags``, ``facet_tags``, ``ridge_tags`` and ``peak_tags``, each None if nothing of its
        dimension is tagged; and ``physical_groups``, which maps each name to its ``dim`` and ``tag``.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"The first argument is {comm!r}, not a communicator. Call read_mesh(MPI.COMM_WORLD, path).")
    shared = None
    with collective(comm):
        if comm.rank == 0:
            arrays, contents = _load(Path(path), None if tags is None else Path(tags))
            require_within("cells", len(arrays.cells), f"The mesh '{path}'", "Coarsen it")
            shared = _without_rows(arrays), contents.names, contents.notes
    empty, names, notes = comm.bcast(shared)
    if comm.rank != 0:
        arrays = empty
    mesh = distribute(comm, arrays.cell_type, arrays.cells, arrays.points, arrays.degree)
    if (numbers := arrays.file_numbers) is not None:
        mesh = with_file_numbers(mesh, numbers)

    if (place := inverted_cell(mesh)) is not None:
        notes.append(describe_inverted(place))
    fields: dict[str, MeshTags | None] = dict.fromkeys(_TAG_NAMES)
    for dim, (nodes, values) in arrays.tagged.items():
        nodes = nodes if numbers is None else numbers[nodes]
        found = fields[_TAG_NAMES[mesh.topology.dim - dim]] = _mesh_tags(mesh, dim, nodes, values)
        owned = np.count_nonzero(found.indices < mesh.topology.index_map(dim).size_local)
        if lost := comm.allreduce(len(values) - owned):
            notes.append(
                f"{lost} tagged elements of dimension {dim} are no part of any cell, and are left out. "
                "Embed their curve or surface in the body."
            )
    for note in dict.fromkeys(notes):
        warn(f"In the mesh '{path}', {note}")
    return MeshData(mesh, physical_groups={name: PhysicalGroup(*group) for name, group in names.items()}, **fields)
