"""A 3D lattice of over 300,000 unknowns, crushed by 50% with SurfaceContact's defaults, on all ranks against one."""

from mpi4py import MPI

import contact_cases as cases
import numpy as np
from common import WORLD, on_one_rank, peak_gigabytes, report, seconds

SIDE, STOREYS = 10, 4


def crush(side, storeys, comm):
    """The time, the force and the Newton steps."""
    model, answers = cases.Model(cases.lattice(side, storeys, comm=comm)), []
    time = seconds(lambda: (model.set_up(), answers.append(model.solve())))
    force, steps = answers[0]
    return time, force[2], f"{model.unknowns} unknowns, {time:.0f} s, {steps} steps, force {force[2]:.5f}"


crush(2, 2, WORLD)
together, force, text = crush(SIDE, STOREYS, WORLD)
report(f"{WORLD.size} ranks: {text}; {peak_gigabytes():.1f} GB on all ranks")


def compare():
    alone, same, text = crush(SIDE, STOREYS, MPI.COMM_SELF)
    report(f"1 rank: {text}; {alone / together:.2f}x the time")
    assert np.isclose(same, force, rtol=0.01)


on_one_rank(compare)
