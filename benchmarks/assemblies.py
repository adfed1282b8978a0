"""What a tie, a roller, a rigid body and a periodic cell add to the time of the same solve without them."""

import time
from functools import partial

import numpy as np
import shapes
from bodies import Body
from common import WORLD, report
from dolfinx.mesh import CellType

import cn_dolfinx as cn

AGREEMENT = 0.005  # of the force


def pressed(kind, dim, n, force=None):
    """A ball presses on a block, which has two layers, a roller at its base, or a given force, or none of them."""
    cell, up, across = CellType.triangle if dim == 2 else CellType.tetrahedron, np.eye(dim)[-1], (n,) * (dim - 1)
    layers = [(0, 0.25, n // 4, n - 1), (0.25, 0.5, n // 4, n)] if kind == "Tie" else [(0, 0.5, n // 2, n)]
    parts = [(low * up, 1 - up + high * up, (wide,) * len(across) + (count,)) for low, high, count, wide in layers]
    body = Body(shapes.grids(parts, cell, WORLD))
    start = time.perf_counter()
    ball = cn.Sphere([0.5] * (dim - 1) + [1.5 - body.load], 1.0)
    tool = cn.RigidBody(ball, force=[None] * (dim - 1) + [-force]) if kind == "RigidBody" else ball
    body.touch(obstacles=[tool])
    base = (
        cn.Roller(body.V, lambda p: np.isclose(p[dim - 1], 0))
        if kind == "Roller"
        else body.hold(dim - 1, 0, 0, dim - 1)
    )
    ties = [cn.Tie(body.V, lambda p: np.isclose(p[dim - 1], 0.25))] if kind == "Tie" else []
    body.set_up(body.neo_hookean(), [base, *ties, *(body.hold(axis, 0, 0, axis) for axis in range(dim - 1))])
    body.solve(0.05)
    return time.perf_counter() - start, body.force_on(tool)[-1], body.steps


def foam(is_periodic, h):
    """Between rollers on its four sides, or as a periodic cell; crushed by a third."""
    body = Body(shapes.foam(h, WORLD))
    start = time.perf_counter()
    body.touch()
    sides = [body.hold(0, 0, 0, 0), body.hold(0, 3, 0, 0), body.hold(1, 0, 0, 1), body.hold(1, 3, -3 * body.load, 1)]
    bcs = [cn.Periodic(body.V, 3 * np.eye(2), [[0, 0], [0, -body.load]])] if is_periodic else sides
    body.set_up(body.neo_hookean(), bcs)
    body.solve(1 / 3)
    return time.perf_counter() - start, body.steps


def fastest(solve):
    return min(solve() for _ in range(2))


for dim, n in ((2, 64), (3, 12)):
    plain, force, steps = fastest(partial(pressed, "", dim, n))
    report(f"{dim}D: {plain:.2f} s, {steps} steps")
    for kind in ("Tie", "Roller", "RigidBody"):
        seconds, same, steps = fastest(partial(pressed, kind, dim, n, force))
        assert abs(same / force - 1) < AGREEMENT, (kind, same, force)
        report(f"  {kind}: {seconds:.2f} s, {steps} steps; {seconds / plain - 1:+.0%}")
(plain, plain_steps), (seconds, steps) = (fastest(partial(foam, each, 0.1)) for each in (False, True))
report(f"Foam between rollers: {plain:.2f} s, {plain_steps} steps")
report(
    f"  Periodic: {seconds:.2f} s, {steps} steps; {seconds / plain - 1:+.0%}, or {seconds / steps * plain_steps / plain - 1:+.0%} a step"
)
