"""Meshes from files."""

import os
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import MeshTags

from cn_dolfinx.core.limits import require_within
from cn_dolfinx.core.parallel import collective, warn
from cn_dolfinx.meshes.building import distribute
from cn_dolfinx.meshes.numbering import with_file_numbers
from cn_dolfinx.meshes.tags import GroupTags, distribute_tags
from cn_dolfinx.meshes.validity import describe_inverted, inverted_cell

_TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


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
        dimension is tagged; and ``physical_groups``, which maps each name to its ``dim`` and ``tag``. Where groups
        overlap, ``find(tag)`` and ``ds(tag)`` cover each whole, and ``values`` holds the tag of the smallest.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"The first argument is {comm!r}, not a communicator. Call read_mesh(MPI.COMM_WORLD, path).")
    shared = None
    with collective(comm):
        if comm.rank == 0:
            from cn_dolfinx.meshes.formats import load  # meshio is slow to import, and most runs read no file

            arrays, contents = load(Path(path), None if tags is None else Path(tags))
            require_within("cells", len(arrays.cells), f"The mesh '{path}'", "Coarsen it")
            tagged = {dim: [(x[:0], values[:0]) for x, values in rows] for dim, rows in arrays.tagged.items()}
            empty = replace(arrays, cells=arrays.cells[:0], points=arrays.points[:0], tagged=tagged)
            shared = empty, contents.names, contents.notes
    empty, names, notes = comm.bcast(shared)
    arrays = arrays if comm.rank == 0 else empty
    mesh = distribute(comm, arrays.cell_type, arrays.cells, arrays.points, arrays.degree)
    if (numbers := arrays.file_numbers) is not None:
        mesh = with_file_numbers(mesh, numbers)

    if (place := inverted_cell(mesh)) is not None:
        notes.append(describe_inverted(place))
    fields: dict[str, MeshTags | None] = dict.fromkeys(_TAG_NAMES)
    for dim, rows in arrays.tagged.items():
        layers = [distribute_tags(mesh, dim, x if numbers is None else numbers[x], values) for x, values in rows]
        layers[0].name = _TAG_NAMES[mesh.topology.dim - dim]
        fields[layers[0].name] = layers[0] if len(layers) == 1 else GroupTags(layers)
    for note in dict.fromkeys(notes):
        warn(f"In the mesh '{path}', {note}")
    return MeshData(mesh, physical_groups={name: PhysicalGroup(*group) for name, group in names.items()}, **fields)
