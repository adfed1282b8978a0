"""Warns of parameters with which the penalty misses contact, sees it where there is none, or costs very much.

All functions are collective.
"""

import math

import numpy as np

from cn_dolfinx.core.parallel import global_max, global_min, warn
from cn_dolfinx.terms.ciarlet_necas.defaults import Arguments
from cn_dolfinx.terms.ciarlet_necas.resolution import GREATEST_EPS, RESOLVED, SPACINGS, Resolution

_MOST_ADVISED_ORDER = 32  # beyond it, a finer mesh is the cheaper way
_MANY_POINTS = 500_000  # from here on, points that nobody asked for take a noticeable share of a machine's memory


def _sufficient_order(resolution: Resolution, eps: float, cap: float, orders: np.ndarray) -> int | None:
    """A quadrature that resolves eps, if a reasonable one does."""
    finest = global_max(resolution.comm, orders[resolution.survey.cells])
    first = math.ceil(finest * SPACINGS / resolution.coverage(eps, cap, orders))
    for order in range(first, _MOST_ADVISED_ORDER + 1):
        if resolution.coverage(eps, cap, np.full_like(orders, order)) >= RESOLVED:
            return order
    return None


def _defaults_resolve(resolution: Resolution, max_distance: float | None) -> bool:
    """Whether it helps to leave out both eps and the quadrature."""
    cap = max_distance or resolution.distance
    distance = resolution.distance if cap == np.inf else cap
    eps = resolution.default_eps(distance, None)
    return resolution.coverage(eps, cap, resolution.orders(eps * distance)) >= RESOLVED


def _remedy(resolution: Resolution, given: Arguments, eps: float, cap: float, orders: np.ndarray) -> str:
    """The ways to resolve eps."""
    choices = []
    if order := _sufficient_order(resolution, eps, cap, orders):
        # The default eps shrinks as the quadrature grows, so that a higher quadrature alone gains nothing.
        choices.append(f"quadrature={order}" + (f" with eps={eps:.3g}" if given.eps is None else ""))
    wanted = eps * SPACINGS / resolution.coverage(eps, cap, orders)
    if given.eps is not None and wanted <= GREATEST_EPS:
        choices.append(f"eps={wanted:.2g}")
    ways = [f"pass {' or '.join(choices)}"] * bool(choices) + ["refine the mesh"]
    passed = [name for name in ("eps", "quadrature") if getattr(given, name) is not None]
    if passed and _defaults_resolve(resolution, given.max_distance):
        ways.append(f"leave {' and '.join(passed)} out")
    return ", or ".join(ways).capitalize()


def warn_of_reach(resolution: Resolution, given: Arguments, eps: float, cap: float, orders: np.ndarray) -> None:
    """Warn if the reach is too long for the material, or too short for the points."""
    survey = resolution.survey
    if eps > GREATEST_EPS:
        warn(
            f"With eps = {eps:g}, the penalty also resists plain compression, once a length shrinks below "
            f"{eps:.0%}. Choose eps <= {GREATEST_EPS}, with a finer mesh or a higher quadrature if need be."
        )
    spacings = (survey.sizes / orders)[survey.cells]
    reach = eps * np.minimum(survey.gaps + spacings, cap)
    close = (survey.gaps < survey.sizes[survey.cells] / 2) & (reach < RESOLVED * spacings)
    if (gap := global_min(resolution.comm, survey.gaps[close])) < np.inf:
        warn(
            f"Parts of the body start too close for the penalty to act: {gap:.3g} apart, so its reach "
            "eps |x - x'| is nearly nil. Mesh them several cells apart and start from a shifted u, or refine there."
        )
    if (coverage := resolution.coverage(eps, cap, orders)) < RESOLVED:
        warn(
            f"The quadrature cannot resolve eps = {eps:g}: the reach is only {coverage:.2g} point spacings, "
            f"so an overlap can go unseen. {_remedy(resolution, given, eps, cap, orders)}."
        )


def warn_of_cost(resolution: Resolution, reach: float, orders: np.ndarray, asked: int) -> None:
    """Warn if a reach takes very many more points than the quadrature that the user asked for."""
    points = resolution.point_count(orders)
    if points > max(_MANY_POINTS, resolution.affordable_points, resolution.point_count(np.full_like(orders, asked))):
        survey = resolution.survey
        cells, coarse = resolution.comm.allreduce(len(orders)), global_max(resolution.comm, survey.sizes[survey.cells])
        warn(
            f"The penalty is about to place {points:,} points in {cells:,} cells, which takes much time and memory: "
            f"its reach is {reach:.3g}, and cells at the boundary are as large as {coarse:.3g}. "
            "Use SurfaceContact(y), which needs no points inside the body, or refine the largest of those cells."
        )
