"""Model I's boxes, h/2 apart, with a million cells: search="boundary" against the IPC Toolkit on the same outline."""

import sys

import numpy as np
from common import BOXES, body, evaluate, report, seconds
from peers import Unavailable, ipctk_peer

import cn_dolfinx as cn

try:
    ipctk = ipctk_peer.toolkit()
except Unavailable as reason:
    report(f"ipctk is skipped: {reason}")
    sys.exit()

n = 500
m = body(BOXES, 1 / n)
shift = np.array([0.1, -0.5 + m.h / 4])
cn.interpolate(m.u, [each * m.x[1] / abs(m.x[1]) for each in shift])
start = m.u.x.array.copy()


def searching(work):
    """The boxes slide to and fro by 0.3 cells, so that each call searches anew, and with a cold cache."""
    states = [start * np.tile([1 + 3 * m.h * k, 1], len(start) // 2) for k in (1, 0)]

    def move():
        states.reverse()
        m.u.x.array[:] = states[1]

    work()
    return np.median([seconds(work, 1, move) for _ in range(41)])


def add_to_residual():
    boundary.gradient(add_to=residual)
    return boundary.energy()


tree, boundary = (cn.CiarletNecas(m.y, 2 * m.h, 1.8, smoothing=0.1, search=name) for name in ("tree", "boundary"))
residual = boundary.gradient()
assert evaluate(tree) > 0
assert np.isclose(evaluate(boundary), evaluate(tree), rtol=1e-10, atol=0)
times = {
    "tree": searching(lambda: evaluate(tree)),
    "boundary, into a new vector of all dofs": searching(lambda: evaluate(boundary)),
    "boundary, added to a residual": searching(add_to_residual),
}

outlines, edges = [], []
for sign, ((x0, y0), (x1, y1)) in zip((1, -1), BOXES, strict=True):
    corners = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)])
    sides = zip(corners, corners[1:], [2 * n, n, 2 * n, n], strict=False)
    outlines.append(np.concatenate([np.linspace(a, b, count, endpoint=False) for a, b, count in sides]))
    numbers = np.arange(6 * n) + (sign < 0) * 6 * n
    edges.append(np.column_stack([numbers, np.roll(numbers, -1)]))
rest = np.asfortranarray(np.concatenate(outlines))
moved = np.asfortranarray(rest + np.outer(np.sign(rest[:, 1]), shift))
outline = ipctk.CollisionMesh(rest, np.concatenate(edges))
# Above h/2, so that the gap counts, and below h, so that neighbours along the outline do not.
distance = 0.9 * m.h
barrier = ipctk.BarrierPotential(distance, 1.0)


def ipc():
    collisions = ipctk.NormalCollisions()
    collisions.build(outline, moved, distance)
    barrier.gradient(collisions, outline, moved)
    return barrier(collisions, outline, moved)


assert ipc() > 0
theirs = searching(ipc)
report(f"{m.cells} cells; ipctk {theirs * 1e3:.1f} ms")
for name, time in times.items():
    report(f"{name}: {time * 1e3:.1f} ms, {time / theirs:.2f}x")
