"""Energy and gradient on the prescribed pincers at eps = 1/2, where the pairs grow with the square of the cells."""

import tracemalloc

import numpy as np
from baselines import all_pairs
from common import evaluate, midpoints, prescribed_pincers, report, seconds, time_penalty

import cn_dolfinx as cn

for h in (1 / 32, 1 / 64, 1 / 128):
    m = prescribed_pincers(h)
    penalty = cn.CiarletNecas(m.y, 0.5, 0.5, smoothing=0.1)
    ours = time_penalty(m, penalty, 0.3, 3)
    x, y = midpoints(m)
    all_pairs(x[:, :9].copy(), y[:, :9].copy(), 0.5, 0.1)
    found = []
    theirs = seconds(lambda: found.append(all_pairs(x, y, 0.5, 0.1)[0]))  # noqa: B023
    assert np.isclose(found[0] * h**4 * 0.5**-2.5, evaluate(penalty), rtol=1e-10)

    tracemalloc.start()
    evaluate(cn.CiarletNecas(m.y, 0.5, 0.5, smoothing=0.1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    report(
        f"{m.cells} cells, {penalty._state().pair_count:.1e} pairs: {ours:.3f} s, all pairs {theirs / ours:.1f}x that; "
        f"{peak / m.cells:.0f} bytes a cell"
    )
