"""Finds a contact that closes by too little for the digits of its coordinates."""

import numpy as np

from cn_dolfinx.core.parallel import global_max
from cn_dolfinx.meshes.cells import diameter
from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.geometry.columns import FACET, GAP, NORMAL, OTHER, RIGID
from cn_dolfinx.terms.surface.model import Model

_ACCURACY = 0.01  # of the forces
_LAST_PLACES = 2 * np.finfo(float).eps  # of a coordinate: the round-off of a gap
_TOUCH = 2e-11  # of the mesh; a few times the gap that the check needs, which is all that unloaded parts are pressed by


def _closures(model: Model, state: State) -> np.ndarray:
    """For each pair, how far its bodies have given: the range of their displacements along the normal."""
    boundary, (names, numbers), bodies = model.boundary, state.contacts, state.placement.neighbours.pairs.bodies
    moved = boundary.shape.at_points[len(boundary.shape.weights) :] @ (state.placement.facets - boundary.rest)
    bounds = np.full((int(global_max(boundary.comm, boundary.bodies)) + 1, 2, 3), -np.inf)
    np.maximum.at(bounds, boundary.bodies, np.stack([moved.max(axis=1), -moved.min(axis=1)], axis=1))
    ranges = np.max(boundary.comm.allgather(bounds), axis=0).sum(axis=1)
    own, other = bodies[names[:, FACET]], bodies[names[:, OTHER]]
    both = ranges[own] + ranges[other] * ((own != other) & (names[:, RIGID] == 0))[:, None]
    return np.vecdot(both, abs(numbers[:, NORMAL : NORMAL + 3]))


def warning(model: Model, state: State) -> str:
    """For the forces of a state, or nothing. Collective."""
    boundary, (names, numbers) = model.boundary, state.contacts
    facets, closures = names[:, FACET], _closures(model, state)
    # A gap beyond what the check may need belongs to the load or to a coarse mesh, and not to round-off.
    gaps = np.minimum(abs(numbers[:, GAP]), model.controller.provable(state.placement)[facets])
    errors = gaps + _LAST_PLACES * abs(boundary.rest[facets, 0]).max(axis=1)
    rows = (closures > _TOUCH * diameter(boundary.y.mesh)) & (errors > _ACCURACY * closures)
    shares = np.zeros(len(boundary))
    np.maximum.at(shares, facets[rows], errors[rows] / closures[rows])
    share, place = boundary.greatest_with_place(shares)
    if share <= 0:
        return ""
    return (
        f"Near x = {place}, the contact closes by too little for double precision: round-off, and the least gap that "
        f"can be proved, may make up {min(share, 1):.0%} of its force. Move the mesh to the origin, or raise the load."
    )
