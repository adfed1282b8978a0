"""The foam as a 3D honeycomb with 300,000 unknowns, crushed by 50%, on all ranks against one. It takes many minutes."""

import argparse
from dataclasses import replace

from mpi4py import MPI

import shapes
from common import WORLD, on_one_rank, peak_gigabytes, report, seconds
from contact_cases import Case, Model, foam
from dolfinx import fem
from scipy.spatial import KDTree

H, TRAVEL = 0.1, 1.5
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--layers", type=int, default=21)
layers = parser.parse_args().layers

section = Model(replace(foam(H, MPI.COMM_SELF), path=[(0, -TRAVEL)]))
section.set_up()
section.solve()


def crush(comm):
    """The time of a solve that starts from the section's state in plane strain. Both ends are on rollers."""
    model = Model(Case(shapes.foam(H, comm, layers), [(1, 0)], [(1, 3)], [(0, -TRAVEL, 0)], [1]))
    ends = fem.locate_dofs_geometrical(model.V, lambda p: abs(abs(2 * p[2] / (layers * H) - 1) - 1) < 1e-9)
    model.bcs.append(fem.dirichletbc(0.0, 3 * ends + 2, model.V.sub(2)))
    model.set_up()
    nodes = KDTree(section.V.tabulate_dof_coordinates()[:, :2]).query(model.V.tabulate_dof_coordinates()[:, :2])[1]
    model.u.x.array.reshape(-1, 3)[:, :2] = section.u.x.array.reshape(-1, 2)[nodes]
    model.shift.value, results = model.case.path[0], []
    time = seconds(lambda: results.append(model.problem.solve()))
    force = model.problem.reaction(model.moved)[1] / (layers * H)
    report(
        f"{comm.size} rank(s), {model.unknowns} unknowns: {time:.0f} s, {results[0].iterations} steps, "
        f"force for a unit depth {force:.4f}; {results[0].injectivity}"
    )
    return time


together = crush(WORLD)
report(f"{peak_gigabytes():.1f} GB on all ranks")
on_one_rank(lambda: report(f"one rank takes {crush(MPI.COMM_SELF) / together:.2f}x as long"))
