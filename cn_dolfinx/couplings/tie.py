"""Joins the parts of an assembly to each other, or to a rigid body."""

from functools import partial

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.log import written
from cn_dolfinx.couplings.facets import Facets, gather_facets
from cn_dolfinx.couplings.mortar import project
from cn_dolfinx.couplings.neighbours import components, sharing
from cn_dolfinx.couplings.overlaps import OPPOSITE, Overlaps, Reach
from cn_dolfinx.couplings.rows import for_each_axis, picking, times_matrix
from cn_dolfinx.couplings.seams import Seams
from cn_dolfinx.obstacles.body import RigidBody
from cn_dolfinx.spaces.constraint import Constraint
from cn_dolfinx.spaces.dirichlet import Where
from cn_dolfinx.spaces.freedoms import Freedoms
from cn_dolfinx.spaces.joints import Joints

_PLAY = 0.05  # of a cell; a wider gap or overlap between flat faces is part of the design


class Tie(Constraint):
    """Joins the facets that face each other, on unlike meshes, by a mortar projection. It goes in ``bcs``.

    ``problem.reaction`` gives the force on the upper or right side of each seam, whichever way it mostly faces, and
    on the outer side of a closed one. With ``to``, it gives the force on the elastic body. Collective.

    Args:
        V: The Lagrange space of the displacement, or that part ``W.sub(k)`` of a mixed one.
        where: Both sides of one or more seams, as for :func:`dirichletbc`. A face may reach beyond its partner.
        to: A rigid body, which all the facets then follow. Its center is by default their centroid.
    """

    def __init__(self, V: fem.FunctionSpace, where: Where, *, to: RigidBody | None = None) -> None:
        if to is not None and not isinstance(to, RigidBody):
            raise TypeError(f"to must be a RigidBody, not {to!r}. To join two faces, mark both in `where`.")
        self.given_space, facets = V, gather_facets(V, where, "Tie")
        if to is None:
            self._join(facets)
        else:
            self._grip(facets, to)

    def _join(self, facets: Facets) -> None:
        reach = Reach(facets, _PLAY)
        found = reach.overlaps(facets, np.arange(len(facets)), *reach.candidates(np.zeros(facets.dim)))
        _require_partners(facets, found)
        seams = Seams(facets, found)
        matrix, nodes, shares, places, owners = project(facets, seams.followed)
        signs = np.where(seams.is_upper()[owners], 1.0, -1.0)
        self.relations = for_each_axis(matrix, nodes, places, signs * shares)
        self.joints = Joints(hidden=np.unique(seams.glued), glued=seams.glued)

    def _grip(self, facets: Facets, body: RigidBody) -> None:
        dim = facets.dim
        if body.dim != dim:
            raise ValueError(f"The RigidBody is {body.dim}D, but the mesh that is tied to it is {dim}D.")
        if body.center is None:
            body.center = np.pad(facets.centroid(), (0, 3 - dim))
        nodes, firsts = np.unique(facets.nodes, return_index=True)
        places, count = facets.places.reshape(-1, dim)[firsts], dim + dim**2
        motion = np.hstack([np.tile(np.eye(dim), (len(nodes), 1)), times_matrix(places - body.center[:dim])])
        self.relations = for_each_axis(picking(nodes, facets.total), nodes, places, np.ones(len(nodes)), motion)
        self.freedoms = Freedoms(np.ones(count), np.zeros(count, dtype=bool), partial(np.zeros, count))
        self.body, self.joints = body, Joints(hidden=facets.keys)


def _require_partners(facets: Facets, found: Overlaps) -> None:
    """Raise if a connected face has none at all."""
    faces = components(*sharing(facets.nodes), len(facets))
    if not len(lonely := np.setdiff1d(faces, faces[found.first])):
        return
    own = np.flatnonzero(faces == lonely[0])
    facet = own[np.linalg.norm(facets.centers[own] - facets.centers[own].mean(axis=0), axis=1).argmin()]
    ways, normal, place = facets.centers - facets.centers[facet], facets.normals[facet], written(facets.centers[facet])
    gaps, aside = ways @ normal, np.linalg.norm(ways @ facets.tangents[facet], axis=1)
    is_opposite = (facets.normals @ normal < OPPOSITE) & (aside < (facets.sizes + facets.sizes[facet]) / 2)
    if len(gaps := gaps[is_opposite & (abs(gaps) > np.finfo(np.float32).eps * facets.sizes)]):
        gap = gaps[abs(gaps).argmin()]
        raise ValueError(
            f"The faces of the Tie are too far apart: near x = {place}, the opposite one lies {abs(gap):.3g} "
            f"{'ahead' if gap > 0 else 'behind'}. Move the parts until they touch."
        )
    raise ValueError(
        f"The Tie finds no partner for the face near x = {place}. `where` must hold the facets of both sides of each "
        "seam, and the parts must have separate nodes there."
    )
