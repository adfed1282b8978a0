"""A 3D lattice, crushed by 50% with SurfaceContact's defaults, on all ranks against one."""

import argparse

from mpi4py import MPI

import contact_cases as cases
import numpy as np
from common import WORLD, on_one_rank, peak_gigabytes, report, seconds

STOREYS = 4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("side", type=int, help="4 gives 57,000 unknowns, and 10 gives 340,000")
side = parser.parse_args().side


def crush(side, storeys, comm):
    """The time, the force and the Newton steps."""
    model, answers = cases.Model(cases.lattice(side, storeys, comm=comm)), []
    time = seconds(lambda: (model.set_up(), answers.append(model.solve())))
    force, steps = answers[0]
    return time, force[2], f"{model.unknowns} unknowns, {time:.0f} s, {steps} steps, force {force[2]:.5f}"


crush(2, 2, WORLD)
together, force, text = crush(side, STOREYS, WORLD)
report(f"{WORLD.size} ranks: {text}; {peak_gigabytes():.1f} GB on all ranks")


def compare():
    alone, same, text = crush(side, STOREYS, MPI.COMM_SELF)
    report(f"1 rank: {text}; {alone / together:.2f}x the time")
    assert np.isclose(same, force, rtol=0.01)


on_one_rank(compare)
