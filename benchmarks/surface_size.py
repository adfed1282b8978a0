"""Time and memory of SurfaceContact's search, energy, gradient and Hessian, for ten times the boundary facets."""

import tracemalloc

import numpy as np
from common import WORLD, report, seconds
from sheets import sheets

import cn_dolfinx as cn


def measure(dim, n):
    tracemalloc.start()
    m = sheets(dim, n, WORLD)
    m.evaluate()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    time = np.median([seconds(m.evaluate, 1, m.slide) for _ in range(5)])
    return np.array([m.facets, time, peak, min(seconds(lambda: cn.check_injectivity(m.y)) for _ in range(2))])


for dim, sizes in ((2, (2000, 20_000)), (3, (15, 49))):
    measure(dim, 3)
    small, large = (measure(dim, n) for n in sizes)
    facets, time, memory, check = large / small
    report(
        f"{dim}D, {small[0]:.0f} to {large[0]:.0f} facets ({facets:.1f}x): {time:.1f}x the time ({large[1]:.2f} s), "
        f"{memory:.1f}x the memory ({large[2] / 1e6:.0f} MB); the check {check:.1f}x ({large[3]:.2f} s)"
    )
