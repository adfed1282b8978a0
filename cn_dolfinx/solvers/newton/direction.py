"""Newton's direction, or near an unstable state one that leads downhill. Functions are collective."""

import numpy as np

from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.newton.convergence import TOLERANCE
from cn_dolfinx.solvers.objective import Objective

_LOOSEST, _TIGHTEST = 0.1, 1e-3  # the relative tolerances of an inexact Newton step
_UNSYMMETRIC = 1e-7  # that of GMRES, on forces; those of the penalty far exceed what moves a soft part
_LAST_STEP = 0.3  # of the tolerance, to which the last step is solved
_FAR = {False: 0.03, True: 1e-3}  # the error above which the negative stiffness of a soft or stiff term only misleads
_STIFFER = 2.0  # steps with a convex matrix that is softer than the energy by this factor gain nothing, and zigzag


def direction(
    objective: Objective, system: LinearSystem, residual: np.ndarray, error: float, last: float
) -> np.ndarray:
    """The step against a residual, given the relative error and the longest move of a dof in the last step."""
    if system.is_symmetric:
        return _by_conjugate_gradients(objective, system, -residual, error, last)
    return _by_gmres(objective, system, -residual, error)


def _with_contact(error: float) -> float:
    """Each step costs a new preconditioner, beside which a few more iterations are cheap."""
    return min(max(error, _TIGHTEST**2, _LAST_STEP * TOLERANCE / max(error, 1e-300)), _LOOSEST**2)


def _stabilised(objective: Objective, system: LinearSystem, b: np.ndarray, rtol: float) -> np.ndarray:
    """With the convex contact and a shift. Multigrid counts no pivots, so the iteration must show the shift's size."""
    system.jacobian.take_terms(convex=True)
    while True:
        system.set_shift(True)
        step, negative = system.minimise(b, rtol)
        if negative is None:
            return step
        along, curvature = negative
        system.preconditioner.stiffen(-curvature / objective.dot(along, system.preconditioner.diagonal * along))


def _by_conjugate_gradients(
    objective: Objective, system: LinearSystem, b: np.ndarray, error: float, last: float
) -> np.ndarray:
    preconditioner, is_stiff = system.preconditioner, objective.is_stiff
    rtol = min(_LOOSEST, max(np.sqrt(error), _TIGHTEST, _LAST_STEP * TOLERANCE / max(error, 1e-300)))
    if is_stiff and preconditioner.coupled:
        rtol = _with_contact(error)
    if error == np.inf:
        rtol = _TIGHTEST
    is_far = error > _FAR[is_stiff] and bool(objective.terms)
    if is_far and is_stiff and preconditioner.is_multilevel and preconditioner.is_shifted:
        return _stabilised(objective, system, b, rtol)
    (step, negative), preconditioner = system.minimise(b, rtol), system.preconditioner
    if negative is not None and error == np.inf and not is_stiff:
        return step
    if negative is not None and is_far:
        if is_stiff and preconditioner.is_multilevel:
            return _stabilised(objective, system, b, rtol)
        if is_stiff and preconditioner.is_direct:
            convex = preconditioner.solve(b)
            is_too_long = objective.dot(convex, system.jacobian.product(convex)) > _STIFFER * objective.dot(convex, b)
            return step if is_too_long else convex
        system.jacobian.take_terms(convex=True)
        step, negative = system.minimise(b, rtol)
    if negative is not None:
        # Go down the direction of negative curvature as far as Newton's method would go up.
        along, curvature = negative
        longest = (2 * max(objective.largest(step), last) or objective.length) / objective.largest(along)
        step += np.clip(-objective.dot(b, along) / curvature, -longest, longest) * along
    return step


def _by_gmres(objective: Objective, system: LinearSystem, b: np.ndarray, error: float) -> np.ndarray:
    preconditioner, jacobian, rtol = system.preconditioner, system.jacobian, _UNSYMMETRIC
    if preconditioner.is_multilevel:
        rtol = _TIGHTEST if error == np.inf else _with_contact(error)
    if not preconditioner.is_shifted or error < _FAR[True]:
        step = system.solve(b, rtol)
        curvature, preconditioner = objective.dot(step, jacobian.symmetric_product(step)), system.preconditioner
        if objective.is_mixed or error < _FAR[True]:
            return step
        if _STIFFER**2 * curvature > max(objective.dot(step, preconditioner.product(step)), 0):
            return step
    if preconditioner.is_multilevel and preconditioner.is_definite_kind:
        _stabilised(objective, system, b, _LOOSEST**2)
    jacobian.take_terms(preconditioner.is_convex)
    while True:
        system.set_shift(True)
        step, preconditioner = system.solve(b, rtol), system.preconditioner
        if (
            preconditioner.inverse.counts_pivots
            or objective.is_mixed
            or objective.dot(step, preconditioner.product(step)) >= 0
        ):
            return step
        preconditioner.stiffen()
