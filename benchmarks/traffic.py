"""Bytes received and pairs tested on each rank, for one search, energy and gradient on the prescribed pincers."""

import numpy as np
from common import WORLD, evaluate, prescribed_pincers, report

import cn_dolfinx as cn
from cn_dolfinx.search import exchange

m = prescribed_pincers(1 / 100)
for eps in (2 * m.h, 1 / 4):
    penalty = cn.CiarletNecas(m.y, eps, 0.5, smoothing=0.1)
    exchange.received.clear()
    evaluate(penalty)
    state = penalty._state()
    tested = np.diff(state.candidates.blocks.reshape(-1, 2, 2)).prod(axis=1).sum()
    kilobytes, tested, touching = np.array(
        WORLD.allgather([exchange.received.total() / 1e3, tested, len(state.rows)])
    ).T
    report(
        f"{WORLD.size} ranks, eps = {eps:g}: contact on {np.count_nonzero(touching)}; kB received: mean "
        f"{kilobytes.mean():.0f}, most {kilobytes.max():.0f}; "
        f"pairs tested: least {tested.min():.3g}, most {tested.max():.3g}"
    )
