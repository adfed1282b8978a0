"""Whether friction can be trusted over an increment. Functions are collective."""

import numpy as np

from cn_dolfinx.terms.adapter import Review
from cn_dolfinx.terms.surface.assembly.friction import Friction
from cn_dolfinx.terms.surface.geometry.columns import FACET
from cn_dolfinx.terms.surface.laws.friction import over
from cn_dolfinx.terms.surface.model import Model

_TURNOVER = 0.125  # of both sides' points, that may slide in during an increment; slips are off by up to twice that
_STRUCTURE = 1 / 60  # of the stiffness of stick: that of a cell in shear
_TURN = 0.5  # radians of an obstacle, over which the chord is within 1% of the arc


def of_increment(model: Model, friction: Friction | None) -> Review:
    """The return mapping is exact for a point that sticks throughout, or slips one way to the end.

    The friction of all other points is in doubt: of those that have come to stick, and those whose slip has turned or
    has slowed to under half of its first rate.
    """
    if friction is None:
        return Review()
    state, law, boundary = friction.state, friction.law, model.boundary
    slips, foreseen = law.excess / friction.springs, friction.foreseen_motions
    bounds, lengths = state.counts * friction.bounds, np.linalg.norm(foreseen, axis=1)
    # A stuck point moves by less than the elastic slip.
    has_stopped = (lengths > 2 * (slips + friction.bounds / friction.springs)) & friction.was_touching
    first = over(foreseen, lengths[:, None])
    turns = np.linalg.norm(law.directions - np.vecdot(law.directions, first)[:, None] * first, axis=1) * (lengths > 0)
    # What the body's own stiffness makes of that motion.
    shares = over(_STRUCTURE * friction.springs * lengths, friction.bounds).clip(max=1)
    doubts = shares * np.where(has_stopped | (~law.slips & ~friction.was_touching), 1.0, law.slips * turns)
    cells = slips / boundary.sizes[state.contacts.names[:, FACET]]
    parts = state.counts * state.forces, bounds * doubts, bounds, bounds * cells, bounds * ~friction.was_touching
    normal, doubted, total, slid, new = boundary.comm.allreduce(np.array([part.sum() for part in parts]))
    if total <= 0:
        return Review()
    turn = model.rigid.turn_since(model.history.end.poses)
    return Review(doubted / normal, max(min(slid, new / _TURNOVER) / total, turn / _TURN))
