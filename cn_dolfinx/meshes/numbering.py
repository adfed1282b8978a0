"""Meshes whose node numbers have gaps."""

import numpy as np
import ufl
from dolfinx import common, cpp, fem
from dolfinx import mesh as dmesh

_TAG = 1202  # of the messages by which an index map finds its neighbours; any that is not in flight serves


def with_file_numbers(mesh: dmesh.Mesh, numbers: np.ndarray) -> dmesh.Mesh:
    """The mesh with ``numbers[i]``, which ascend, as the input number of the node that had the number ``i``.

    The readers of DOLFINx abort unless the numbers are less than the number of nodes. So each gap gets a node that no
    cell uses. These lie on a node of the body, and follow all others, on the last rank.

    Collective.
    """
    comm, geometry, nodes = mesh.comm, mesh.geometry, mesh.geometry.index_map()
    place = next(x[0] for x in comm.allgather(geometry.x[:1]) if len(x))
    gaps = np.setdiff1d(np.arange(numbers[-1]), numbers) if comm.rank == comm.size - 1 else numbers[:0]
    owned, dofmap = nodes.size_local, geometry.dofmaps[0]
    element = mesh.ufl_domain().ufl_coordinate_element()
    padded = dmesh.create_geometry(
        common.IndexMap(comm, owned + len(gaps), nodes.ghosts, nodes.owners, _TAG),
        np.where(dofmap < owned, dofmap, dofmap + len(gaps)).astype(np.int32),
        fem.coordinate_element(element.basix_element),
        np.insert(geometry.x, np.full(len(gaps), owned), place, axis=0)[:, : geometry.dim].copy(),
        np.insert(numbers[geometry.input_global_indices], owned, gaps),
    )
    # DOLFINx has no public way to make a mesh of a topology and a geometry.
    return dmesh.Mesh(cpp.mesh.Mesh_float64(comm, mesh.topology._cpp_object, padded._cpp_object), ufl.Mesh(element))
