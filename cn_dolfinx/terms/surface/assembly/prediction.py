"""The derivatives of the work that an adjoint does against the springs of an increment's first Newton step.

With the adjoint's change a of a pair's offset, the step's change m, and the direction d of a pair that slips, it is

    k (n.m) (n + mu d).a + k_t a.(I - n n' - d d') m.

The geometric terms of that step are smaller by a strain, and count as fixed.
"""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.terms.surface.assembly.tangent import Tangent
from cn_dolfinx.terms.surface.laws.friction import over, tangential


class Work(NamedTuple):
    """Derivatives for each pair, with its count. Those by n and d are given as weights on the two forces."""

    by_motion: np.ndarray
    by_q: np.ndarray
    by_coefficient: np.ndarray
    on_normal: np.ndarray
    on_friction: np.ndarray


def work(tangent: Tangent, weight: float, adjoints: np.ndarray, motions: np.ndarray) -> Work:
    """For plain forces with friction, the factor on their springs, and a and m with their tangents. Local."""
    state, friction = tangent.state, tangent.friction
    assert friction is not None
    a, m, n, d = adjoints[:, 0], motions[:, 0], state.pairs.normals, friction.law.by_bound
    k, k_t = (weight * (state.counts * each)[:, None] for each in (state.springs, friction.springs))
    mu = friction.coefficients[:, None]
    a_n, a_d, m_n, m_d = (np.vecdot(first, second)[:, None] for first in (a, m) for second in (n, d))
    by_m = k * (a_n + mu * a_d) * n + k_t * (a - a_n * n - a_d * d)
    by_a = k * m_n * (n + mu * d) + k_t * (m - m_n * n - m_d * d)
    by_n = k * ((a_n + mu * a_d) * m + m_n * a) - k_t * (m_n * a + a_n * m)
    by_d = k * mu * m_n * a - k_t * (m_d * a + a_d * m)
    by_places = np.matvec(motions[:, 1:], by_m) + np.matvec(adjoints[:, 1:], by_a)
    return Work(
        by_m,
        np.vecmat(by_places, tangent.kinematics.coordinates),
        (k * m_n * a_d)[:, 0] * state.is_on_surface,
        over(tangential(by_n, n), (state.counts * state.forces)[:, None]),
        over(tangential(by_d, d), (state.counts * friction.bounds * friction.law.slips)[:, None]),
    )
