"""The facets that take no fluid, as they are no free surface."""

import numpy as np

from cn_dolfinx.terms.surface.geometry.boundary import Boundary

_ACROSS = 1e-6  # the cosine with a facet's normal above which a direction does not lie in the facet


def barred_facets(boundary: Boundary, fixed: np.ndarray) -> np.ndarray:
    """The keys, from all ranks, of hidden facets, of those on the axis, and of those that a support holds. Collective.

    Args:
        boundary: The own facets.
        fixed: The owned dofs of y that Dirichlet conditions fix. One that only acts along a facet does not count.
    """
    dim, marks = boundary.dim, np.zeros(len(boundary.owned_dofs()))
    marks[fixed] = 1
    is_fixed = boundary.local_values(marks).reshape(-1, dim)[boundary.nodes].all(axis=1)
    is_barred = (is_fixed & (abs(boundary.rest_frames[:, 3 : 3 + dim]) > _ACROSS)).any(axis=1)
    if boundary.is_axisymmetric:
        is_barred |= boundary.rest_frames[:, 0] <= boundary.noise
    held = boundary.comm.allgather(boundary.keys[is_barred])
    return np.unique(np.concatenate([*held, boundary.joints.hidden, boundary.joints.rollers]))
