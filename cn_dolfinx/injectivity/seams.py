"""Where ties and periods join the boundary. Patches on the two sides of a seam touch without a common edge."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cn_dolfinx.injectivity.boundary import FUSED, ON_RIM, Boundary
from cn_dolfinx.injectivity.hulls import widen
from cn_dolfinx.injectivity.joints import meet_only_at_joint
from cn_dolfinx.injectivity.patches import TOLERANCE
from cn_dolfinx.injectivity.vectors import in_space

_MISMATCH = 0.1  # of a facet: how far a chord of 45 degrees lies from its arc, and so two meshes of one rim may part
_OPPOSED = -0.9  # the product of the normals of the two faces of a slit is below this


def with_rims(comm: MPI.Comm, boundary: Boundary, glued: np.ndarray) -> Boundary:
    """Mark the patches that have a corner on a glued facet. Collective."""
    labels = boundary.patches.labels
    first, second = (
        np.isin(labels, np.concatenate(comm.allgather(np.unique(labels[np.isin(boundary.facets, side)]))))
        for side in glued.T
    )
    return replace(boundary, rims=np.where(first & second, FUSED, ON_RIM * (first | second)).max(axis=1))


def _are_neighbours(boundary: Boundary, pairs: np.ndarray) -> np.ndarray:
    """Whether pairs touch when undeformed, as nearly as unlike meshes can."""
    at_rest, widths = boundary.reference, np.full(pairs.shape[1], -np.inf)
    widen(in_space(at_rest.net), at_rest.triangles, pairs, np.inf, widths)
    is_slit = (at_rest.normals[pairs[0]] * at_rest.normals[pairs[1]]).sum(axis=1) < _OPPOSED
    return widths <= np.where(is_slit, TOLERANCE, _MISMATCH) * at_rest.sizes[pairs].max(axis=0)


def considered(boundary: Boundary, pairs: np.ndarray, clearance: float) -> np.ndarray:
    """A mask of the pairs ``(2, n)`` that are not neighbours across a seam, nor two periodic images."""
    kept = ~boundary.images[pairs].all(axis=0)
    rows = np.flatnonzero(kept & boundary.rims[pairs].all(axis=0))
    first, second = boundary.patches.labels[pairs[:, rows]]
    common = (first[:, :, None] == second[:, None]).sum(axis=(1, 2))
    if len(apart := rows[common == 0]):
        kept[apart] = ~_are_neighbours(boundary, pairs[:, apart])
    # From a node that the two sides share, an edge of each runs along the seam.
    if len(fused := rows[(common == 1) & (boundary.rims[pairs[:, rows]] == FUSED).all(axis=0)]):
        kept[fused] = meet_only_at_joint(boundary.reference, pairs[:, fused], clearance)
    return kept


def glued_parts(comm: MPI.Comm, boundary: Boundary, part: np.ndarray, glued: np.ndarray) -> np.ndarray:
    """The names of the patches' parts, with one name for those that are glued together. Collective."""
    rows = np.isin(boundary.facets, glued)
    offers = comm.allgather((boundary.facets[rows], part[rows], np.unique(part)))
    facets, parts, names = map(np.concatenate, zip(*offers, strict=True))
    names, order = np.unique(names), np.argsort(facets)
    ends = np.searchsorted(names, parts[order[np.searchsorted(facets, glued, sorter=order)]])
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(names), len(names)))
    return connected_components(graph, directed=False)[1][np.searchsorted(names, part)].astype(np.int64)
