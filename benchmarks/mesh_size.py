"""Time and memory of the penalty at eps = 2h, for ten times the cells. `--plot FILE` draws the times."""

import argparse
import tracemalloc

import numpy as np
from common import CUBES, body, evaluate, prescribed_pincers, report, time_penalty

import cn_dolfinx as cn


def cubes(h):
    """Two unit cubes, of degree 1, that overlap by 0.1."""
    m = body(CUBES, h, degree=1)
    m.u.interpolate(lambda p: np.outer([0.05, 0, -0.55], np.sign(p[2])))
    return m


def measure(m):
    tracemalloc.start()
    penalty = cn.CiarletNecas(m.y, 2 * m.h, 0.5, smoothing=0.1)
    evaluate(penalty)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return m.cells, np.median([time_penalty(m, penalty, 0.02, 18) for _ in range(5)]), peak


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plot", help="a picture to write")
args = parser.parse_args()

curves = {}
for name, make, sizes in [("2D pincers", prescribed_pincers, (32, 100, 316)), ("3D cubes", cubes, (18, 38, 82))]:
    measure(make(1 / 4))
    rows = curves[name] = np.array([measure(make(1 / n)) for n in sizes])
    cells, time, memory = rows[2] / rows[1]
    report(
        f"{name}, {rows[1, 0]:.0f} to {rows[2, 0]:.0f} cells ({cells:.1f}x): {time:.1f}x the time "
        f"({rows[2, 1] * 1e3:.0f} ms), {memory:.1f}x the memory ({rows[2, 2] / 1e6:.0f} MB)"
    )

if args.plot:
    from matplotlib.figure import Figure

    figure = Figure((4.5, 3), layout="constrained")
    axes = figure.subplots()
    for (name, rows), style in zip(curves.items(), ["o-", "s-"], strict=True):
        axes.loglog(rows[:, 0], 1e3 * rows[:, 1], style, label=name)
    ends = curves["2D pincers"][[0, -1], 0]
    axes.loglog(ends, 3e3 * ends * curves["2D pincers"][1, 1] / curves["2D pincers"][1, 0], "k:", label="linear")
    axes.set(xlabel="cells", ylabel="energy and gradient (ms)")
    axes.legend()
    figure.savefig(args.plot, dpi=150)
