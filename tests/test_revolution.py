"""A model and its contact must both be axisymmetric, or both be plane."""

from mpi4py import MPI

import numpy as np
import pytest
import shapes
import ufl
from bodies import Body
from test_surface_solves import SI, SQUARE

import cn_dolfinx as cn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def solved(energy, axisymmetric, **options):
    body = Body(shapes.grids([((1, 0), (2, 0.5), (3, 2))], SQUARE, MPI.COMM_WORLD), degree=1, **options)
    body.touch(obstacles=cn.Plane((0, 0.499 * body.length), (0, -1)), axisymmetric=axisymmetric)
    body.set_up(energy(body), [body.hold(1, 0, 0.0, 1), *[body.hold(0, 1, 0.0, 0)] * (not axisymmetric)])
    body.solve(0)
    return body


def of_ring(body):
    body.ring = cn.Axisymmetry(body.y)
    return body.hookean(1, 0.3)


def of_plane(body):
    body.ring = None
    return body.hookean(1, 0.3)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, SI | {"as_residual": True}])
def test_a_forgotten_flag_is_named(options):
    with pytest.warns(UserWarning, match="is axisymmetric.*Pass axisymmetric=True"):
        solved(of_ring, False, **options)
    with pytest.warns(UserWarning, match="hoop strain|free to move") as caught:
        solved(of_plane, True, **options)
    assert "has no hoop strain" in str(caught[0].message)


def test_a_ring_that_is_written_by_hand_gets_its_pressure_and_no_warning():
    def by_hand(body):
        strain, radius = ufl.sym(ufl.grad(body.u)), body.x[0]
        return np.pi * (ufl.inner(strain, strain) + (body.u[0] / radius) ** 2) * radius * body.dx

    assert solved(by_hand, True).nodal_pressures()[1].max() == pytest.approx(0.002, rel=0.02)


def test_springs_along_one_axis_make_no_ring():
    body = solved(lambda body: of_plane(body) + body.x[0] * body.u[0] ** 2 * body.dx, False)
    assert body.nodal_pressures()[1].max() > 0.002
