"""How the closest place and the normal of each contact pair change with the nodes.

The offset r = y(own place) - y(other place) = g n is stationary in up to two coordinates, with the tangents
T_i = r_,i. A change of the nodes acts through q = (dr, dr_,1, dr_,2), at fixed coordinates. With G = T_i.T_j,
K = n.r_,ij and c_i = n.dr_,i:

    dg = n.dr,    (G + g K) dxi = -(T.dr + g c),    dn = -T G^-1 (c + K dxi) + (dr across n and all T_i) / g.
"""

import numpy as np

from cn_dolfinx.core.native import bare_inline, compiled_bare
from cn_dolfinx.terms.surface.geometry import columns as c
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.columns import Contacts
from cn_dolfinx.terms.surface.geometry.shape import Shape

_SINGULAR = 1e-3  # of det G; at a centre of curvature the gap has no second derivative


@bare_inline
def side_of(names: np.ndarray, n: int, side: int) -> tuple[int, int, float]:
    """The facet of a pair's own or other side, the column of its place, and its sign in r; 0 for an obstacle."""
    if side == 0:
        return names[n, c.FACET], c.OWN_S, 0.0 if names[n, c.RIGID] < 0 else 1.0
    return names[n, c.OTHER], c.S, 0.0 if names[n, c.RIGID] > 0 else -1.0


@bare_inline
def direction_of(shape: Shape, names: np.ndarray, n: int, side: int, coordinate: int) -> tuple[float, float]:
    """How (s, t) on one side of a pair change with its free coordinate 0 or 1."""
    kind = names[n, c.KIND]
    if kind == g.FACE and side == 1:
        return 1.0 - coordinate, 1.0 * coordinate
    if (kind == g.EDGE or kind == g.CROSSING) and side == 1 and coordinate == 0:
        return g.edge_line(shape, names[n, c.PLACE])[2:]
    if kind == g.CROSSING and side == 0 and coordinate == 1:
        return g.edge_line(shape, names[n, c.OWN_EDGE])[2:]
    return 0.0, 0.0


@compiled_bare
def _jets(contacts: Contacts, shape: Shape, facets: np.ndarray, out: np.ndarray) -> None:
    names, numbers = contacts
    for n in range(len(names)):
        for side in range(2):
            f, column, sign = side_of(names, n, side)
            if sign == 0:
                continue
            at = g.jet(facets, f, shape.exponents, numbers[n, column], numbers[n, column + 1])
            (s, t), (u, v) = direction_of(shape, names, n, side, 0), direction_of(shape, names, n, side, 1)
            (first, first_bend), (second, second_bend) = g.along(at, s, t), g.along(at, u, v)
            twist = g.plus(g.plus(g.times(s * u, at[3]), s * v + t * u, at[4]), t * v, at[5])
            parts = at[0], first, second, first_bend, twist, second_bend
            for part in range(out.shape[1]):
                for k in range(out.shape[2]):
                    out[n, part, k] += sign * parts[part][k]


def jets(contacts: Contacts, shape: Shape, facets: np.ndarray, parts: int, dim: int) -> np.ndarray:
    """The first of r, r_,1, r_,2, r_,11, r_,12 and r_,22 ``(pairs, parts, dim)``. An obstacle counts as 0."""
    out = np.zeros((len(contacts.names), parts, dim))
    _jets(contacts, shape, facets, out)
    return out


def _inverses(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of symmetric matrices of order 1 or 2, or 0 where they are singular; and their determinants."""
    if matrices.shape[1] == 1:
        determinants, adjugates = matrices[:, 0, 0], np.ones_like(matrices)
    else:
        determinants = matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] ** 2
        adjugates = matrices[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    return adjugates / np.where(determinants != 0, determinants, np.inf)[:, None, None], determinants


class Kinematics:
    """The derivatives in q, which has dim * dim entries.

    Attributes:
        coordinates: dxi ``(pairs, dim - 1, q)``.
        normals: dn ``(pairs, dim, q)``.
    """

    def __init__(self, contacts: Contacts, shape: Shape, facets: np.ndarray, dim: int) -> None:
        (names, numbers), free, jet = contacts, dim - 1, jets(contacts, shape, facets, 6, dim)
        normals, gaps = numbers[:, c.NORMAL : c.NORMAL + dim], numbers[:, c.GAP, None, None]
        is_rigid = names[:, c.RIGID] > 0
        on_edge = is_rigid & (names[:, c.KIND] == g.CROSSING)
        jet[on_edge, 1] = numbers[on_edge, c.AXIS : c.AXIS + dim]
        tangents, bends = jet[:, 1:dim], np.matvec(jet[:, 3:], normals)[:, [[0, 1], [1, 2]]][:, :free, :free]
        metric = tangents @ tangents.swapaxes(1, 2)
        # A coordinate that is not free has no tangent, and any metric.
        metric += np.eye(free) * (metric == 0)
        (flat, size), (curved, curved_size) = _inverses(metric), _inverses(metric + gaps * bends)
        is_regular = (curved_size > _SINGULAR * size)[:, None, None]
        stretches, tilts = np.zeros((2, len(names), free, dim * dim))
        stretches[:, :, :dim] = tangents
        for i in range(free):
            tilts[:, i, (i + 1) * dim : (i + 2) * dim] = normals
        duals = tangents.swapaxes(1, 2) @ flat
        self.coordinates = -(is_regular * curved) @ (stretches + gaps * tilts)
        self.normals = -(is_regular * duals) @ (tilts + bends @ self.coordinates)

        rows = np.flatnonzero(is_rigid | (names[:, c.KIND] == g.EDGE) | (names[:, c.KIND] == g.VERTEX))
        curvatures, axes = numbers[rows, c.BEND], numbers[rows, c.AXIS : c.AXIS + dim]
        curvatures[~is_rigid[rows]] = 1 / numbers[rows[~is_rigid[rows]], c.GAP]
        across = np.eye(dim) - duals[rows] @ tangents[rows]
        across -= normals[rows, :, None] * normals[rows, None] + axes[:, :, None] * axes[:, None]
        self.normals[rows, :, :dim] += curvatures[:, None, None] * across
