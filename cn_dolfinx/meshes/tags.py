"""Tags of groups that may overlap."""

import numpy as np
from dolfinx import graph, io
from dolfinx.mesh import Mesh, MeshTags, meshtags_from_entities


class GroupTags(MeshTags):
    """Tags whose ``find`` gives a whole group, though ``values`` has room only for the first tag of each entity.

    DOLFINx calls ``find`` for the domain of an integral, so ``ds(tag)`` covers the whole group too. The ``layers``
    hold the first tag of each entity, then the second of those that have two, and so on.
    """

    def __init__(self, layers: list[MeshTags]) -> None:
        super().__init__(layers[0]._cpp_object)
        self._layers = layers

    def find(self, value: int) -> np.ndarray:
        """The sorted indices of all local entities in the group with this tag."""
        return np.sort(np.concatenate([layer.find(value) for layer in self._layers]))


def distribute_tags(mesh: Mesh, dim: int, corners: np.ndarray, values: np.ndarray) -> MeshTags:
    """Tags of the entities whose corners the ranks bring, as numbers in the mesh's input. Collective."""
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    # DOLFINx wants a column for each node of an entity, but looks only at the corners, which come first.
    width = len(mesh.ufl_domain().ufl_coordinate_element().basix_element.entity_closure_dofs[dim][0])
    nodes = np.ascontiguousarray(corners[:, np.arange(width) % corners.shape[1]])
    entities, values = io.distribute_entity_data(mesh, dim, nodes, values)
    return meshtags_from_entities(mesh, dim, graph.adjacencylist(entities), values)
