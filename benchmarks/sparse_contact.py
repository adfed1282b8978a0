"""Energy and gradient of the penalty on the prescribed pincers, at eps = 2h, against a loop over all pairs."""

import numpy as np
from baselines import all_pairs
from common import midpoints, prescribed_pincers, report, seconds

import cn_dolfinx as cn

m = prescribed_pincers(1 / 100)
eps, beta = 2 * m.h, 0.5
penalty = cn.CiarletNecas(m.y, eps, beta, smoothing=0.1)


def evaluate():
    penalty.gradient().destroy()
    return penalty.energy()


def move():
    m.u.x.array[:] *= 0.9995


evaluate()
ours = seconds(evaluate, 40, move)
x, y = midpoints(m)
all_pairs(x[:, :9].copy(), y[:, :9].copy(), eps, 0.1)
found = []
theirs = seconds(lambda: found.append(all_pairs(x, y, eps, 0.1)[0]))
assert np.isclose(found[0] * m.h**4 * eps ** -(beta + 2), evaluate(), rtol=1e-10)
report(f"{m.cells} cells: {ours * 1e3:.1f} ms, all pairs {theirs:.2f} s: {theirs / ours:.0f}x")
