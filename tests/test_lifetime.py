"""A mesh must be freed when its last user is, as freeing it is collective and the ranks collect cycles at odd times."""

import gc
import weakref

from mpi4py import MPI

import numpy as np
import pytest
import tools
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn


def solved(options):
    body = tools.block(CellType.triangle, 4, MPI.COMM_WORLD, **options)
    shift = fem.Constant(body.mesh, np.zeros(2))
    body.touch(obstacles=tools.floor(body, 0.001), friction=0.0 if "petsc_options" in options else 0.3)
    body.set_up(body.neo_hookean(), [body.hold(1, 0.25, list(shift))])
    cn.step_load(body.problem, shift, [(0.002, -0.01), (0.5, -0.01)])
    return weakref.ref(body.contact), weakref.ref(body.problem), weakref.ref(body.problem.control.objective)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "snes"},
        {"as_residual": True},
        {"petsc_options": {"tao_type": "ntr"}},
        {"as_residual": True, "petsc_options": {"snes_type": "newtontr"}},
    ],
)
@pytest.mark.long_after(3)
def test_a_solve_leaves_no_cycle(options):
    # Numba's compiler leaves cycles of its own, which hold the frames of whoever calls a kernel first.
    solved(options)
    gc.disable()
    try:
        assert not any(each() for each in solved(options))
    finally:
        gc.enable()
