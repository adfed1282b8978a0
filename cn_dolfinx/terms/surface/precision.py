"""Finds a contact that closes by too little for the digits of its coordinates."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cn_dolfinx.core.parallel import global_max
from cn_dolfinx.meshes.cells import diameter
from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.geometry.columns import FACET, GAP, NORMAL, OTHER, OWN_S, RIGID, S
from cn_dolfinx.terms.surface.geometry.shape import monomials
from cn_dolfinx.terms.surface.laws.friction import over
from cn_dolfinx.terms.surface.model import Model

_ACCURACY = 0.01  # of the forces
_LAST_PLACES = 2 * np.finfo(float).eps  # of a coordinate: the round-off of a gap
_TOUCH = 2e-11  # of the mesh; a few times the gap that the check needs, which is all that unloaded parts are pressed by
_LEAST_SLOPE = 1e-3  # of a normal along a free axis; with less, a body does not slide out of the contact


def _closures(model: Model, state: State) -> np.ndarray:
    """For each pair, how far its bodies have given along the normal: from the pair to the part that differs most."""
    boundary, (names, numbers), bodies = model.boundary, state.contacts, state.placement.neighbours.pairs.bodies
    moved = boundary.shape.at_points[len(boundary.shape.weights) :] @ (state.placement.facets - boundary.rest)
    bounds = np.full((int(global_max(boundary.comm, boundary.bodies)) + 1, 2, 3), -np.inf)
    np.maximum.at(bounds, boundary.bodies, np.stack([moved.max(axis=1), -moved.min(axis=1)], axis=1))
    bounds, both = np.max(boundary.comm.allgather(bounds), axis=0), np.zeros((len(names), 3))
    coefficients = state.placement.neighbours.placed(state.placement.facets - boundary.rest)
    is_between_bodies = (bodies[names[:, FACET]] != bodies[names[:, OTHER]]) & (names[:, RIGID] == 0)
    is_tip = names[:, RIGID] < 0
    for side, place, counts in ((FACET, OWN_S, ~is_tip), (OTHER, S, is_tip | is_between_bodies)):
        at = monomials(boundary.shape.exponents, numbers[:, place : place + 2])
        here, body = np.vecmat(at, coefficients[names[:, side]]), bodies[names[:, side]]
        both += counts[:, None] * np.maximum(bounds[body, 0] - here, bounds[body, 1] + here)
    return np.vecdot(both, abs(numbers[:, NORMAL : NORMAL + 3]))


def _straining(model: Model, state: State, gaps: np.ndarray) -> np.ndarray:
    """What is left of the pairs' gaps once the bodies have shifted along their free axes, by least squares.

    A body that a load presses on makes way for a gap, and keeps its force. One between supports or obstacles cannot.
    """
    boundary, (names, numbers), bodies = model.boundary, state.contacts, state.placement.neighbours.pairs.bodies
    comm, dim = boundary.comm, boundary.dim
    held = np.zeros((int(global_max(comm, boundary.bodies)) + 1, dim))
    np.add.at(held, boundary.bodies, model.tracker.supports.held_axes())
    is_free, rows = comm.allreduce(held) == 0, np.repeat(np.arange(len(names)), dim)
    opening = sparse.csr_array((len(names), held.size))
    for side, signs in ((FACET, 1.0 * (names[:, RIGID] >= 0)), (OTHER, -1.0 * (names[:, RIGID] <= 0))):
        body = bodies[names[:, side]]
        slopes = signs[:, None] * numbers[:, NORMAL : NORMAL + dim] * is_free[body]
        opening += sparse.csr_array(
            (slopes.ravel(), (rows, (dim * body[:, None] + np.arange(dim)).ravel())), opening.shape
        )
    weighted = opening.T @ sparse.diags_array(state.springs)
    matrix, right = comm.allreduce(weighted @ opening), comm.allreduce(weighted @ gaps)
    springs = np.bincount(bodies[names[:, FACET]], state.springs, len(held)).astype(float)
    springs = np.repeat(comm.allreduce(springs), dim) + matrix.diagonal()
    damping = sparse.diags_array(np.where(springs > 0, _LEAST_SLOPE**2 * springs, 1.0))
    return abs(gaps - opening @ spsolve((matrix + damping).tocsc(), right))


def warning(model: Model, state: State) -> str:
    """For the forces of a state, or nothing. Collective."""
    boundary, (names, numbers) = model.boundary, state.contacts
    facets, closures = names[:, FACET], _closures(model, state)
    # A gap beyond what the check may need belongs to the load or to a coarse mesh, and not to round-off.
    gaps = np.minimum(abs(numbers[:, GAP]), model.controller.provable(state.placement)[facets])
    gaps, round_off = _straining(model, state, gaps), _LAST_PLACES * abs(boundary.rest[facets, 0]).max(axis=1)
    # Parts that merely touch give by their gap alone, and have no force to falsify.
    is_pressed = np.minimum(closures, abs(closures - gaps) + round_off) > _TOUCH * diameter(boundary.y.mesh)
    forces = state.counts * state.forces
    doubts = forces * over(is_pressed * (gaps + round_off), closures).clip(max=1)
    # Of each body's force, so that a pair that grazes beside a sound contact does not count.
    count = int(global_max(boundary.comm, boundary.bodies)) + 1
    sums = [np.bincount(boundary.bodies[facets], each, count) for each in (doubts, forces)]
    shares = over(*boundary.comm.allreduce(np.array(sums, dtype=float)))
    if (share := shares.max()) <= _ACCURACY:
        return ""
    is_worst = boundary.bodies == shares.argmax()
    place = boundary.greatest_with_place(is_worst * np.bincount(facets, doubts, len(boundary)))[1]
    return (
        f"Near x = {place}, the contact closes by too little for double precision: round-off, and the least gap that "
        f"can be proved, may make up {share:.0%} of its force. Move the mesh to the origin, or raise the load."
    )
