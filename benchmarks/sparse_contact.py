"""Energy and gradient on the prescribed pincers at eps = 2h, against all pairs and a k-d tree."""

import numpy as np
from baselines import all_pairs, listed_pairs
from common import evaluate, midpoints, prescribed_pincers, report, seconds, time_penalty
from scipy.spatial import cKDTree

import cn_dolfinx as cn

m = prescribed_pincers(1 / 100)
eps, beta = 2 * m.h, 0.5
penalty = cn.CiarletNecas(m.y, eps, beta, smoothing=0.1)
searching, ours = time_penalty(m, penalty, 0.3, 10), time_penalty(m, penalty, 0.02, 100)
x, y = midpoints(m)
radius = eps * np.linalg.norm(np.ptp(x, axis=1))
baselines = {
    "all pairs": lambda x, y: all_pairs(x, y, eps, 0.1),
    "cKDTree": lambda x, y: listed_pairs(cKDTree(y.T).query_pairs(radius, output_type="ndarray"), x, y, eps, 0.1),
}
report(f"{m.cells} cells: {ours * 1e3:.1f} ms; with a new search in each call {searching * 1e3:.1f} ms")
for name, baseline in baselines.items():
    baseline(x[:, :9].copy(), y[:, :9].copy())
    found = []
    theirs = seconds(lambda: found.append(baseline(x, y)[0]))  # noqa: B023
    assert np.isclose(found[0] * m.h**4 * eps ** -(beta + 2), evaluate(penalty), rtol=1e-10, atol=0)
    report(f"{name}: {theirs:.2f} s, {theirs / ours:.0f}x; with a new search {theirs / searching:.0f}x")
