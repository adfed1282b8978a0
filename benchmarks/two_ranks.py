"""Model I at h = 1/64 and eps = 2h, on all ranks against one."""

import time

from mpi4py import MPI

from common import WORLD, model_one, report, seconds

model_one(1 / 8, 1 / 16, quadrature=4).problem.solve()
m, results = model_one(1 / 64, 1 / 32), []
together = seconds(lambda: results.append(m.problem.solve()))
if WORLD.rank == 0:
    m = model_one(1 / 64, 1 / 32, MPI.COMM_SELF)
    alone = seconds(lambda: results.append(m.problem.solve()))
    for ranks, duration, result in zip((WORLD.size, 1), (together, alone), results, strict=True):
        report(f"{ranks} rank(s): {duration:.1f} s, {result.iterations} steps, energy {result.energy:.8f}")
    report(f"{alone / together:.2f}x")
done = WORLD.Ibarrier()
while not done.Test():
    time.sleep(0.1)
