"""A support on which facets slide."""

import numpy as np
from dolfinx import fem

from cn_dolfinx.couplings.facets import gather_facets, unit
from cn_dolfinx.couplings.neighbours import fans
from cn_dolfinx.couplings.rows import along
from cn_dolfinx.spaces.constraint import Constraint
from cn_dolfinx.spaces.dirichlet import Where
from cn_dolfinx.spaces.joints import Joints


class Roller(Constraint):
    """No displacement along the undeformed normal, on skew or curved faces. It goes in ``bcs``.

    A node has the mean normal of its facets, weighted by their areas. Where they meet at over 30 degrees, it keeps
    to each face. ``problem.reaction`` gives the force on the body. Collective.

    Args:
        V: The Lagrange space of the displacement, or that part ``W.sub(k)`` of a mixed one.
        where: A marker of points or facet indices, as for :func:`dirichletbc`.
    """

    def __init__(self, V: fem.FunctionSpace, where: Where) -> None:
        facets = gather_facets(V, where, "Roller")
        rows = fans(facets)
        firsts = np.unique(rows, return_index=True)[1]
        normals = np.zeros((len(firsts), facets.dim))
        np.add.at(normals, rows, facets.node_normals * facets.areas[:, None, None])
        nodes, places = facets.nodes.ravel()[firsts], facets.places.reshape(-1, facets.dim)[firsts]
        self.given_space, self.joints = V, Joints(rollers=facets.keys)
        self.relations = along(unit(normals), nodes, places, facets.dim * facets.total)
