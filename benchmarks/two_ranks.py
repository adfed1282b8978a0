"""Model I at h = 1/64 and eps = 2h, on all ranks against one."""

from mpi4py import MPI

from common import WORLD, model_one, on_one_rank, report, seconds

model_one(1 / 8, 1 / 16, quadrature=4).problem.solve()
m, results = model_one(1 / 64, 1 / 32), []
together = seconds(lambda: results.append(m.problem.solve()))


def compare():
    m = model_one(1 / 64, 1 / 32, MPI.COMM_SELF)
    alone = seconds(lambda: results.append(m.problem.solve()))
    for ranks, duration, result in zip((WORLD.size, 1), (together, alone), results, strict=True):
        report(f"{ranks} rank(s): {duration:.1f} s, {result.iterations} steps, energy {result.energy:.8f}")
    report(f"{alone / together:.2f}x")


on_one_rank(compare)
