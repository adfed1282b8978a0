"""Parts that may turn where contact holds them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import shapes
import ufl
from bodies import Body
from dolfinx.mesh import create_mesh
from shapes import occ
from test_surface_solves import SI

import cn_dolfinx as cn

WORLD, LONG = MPI.COMM_WORLD, pytest.mark.long
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BORE, SEAT, RIM = 0.4, 1.0, 2.0


def fit(interference, held, h=0.3, dim=2, friction=0.0, moment=None, is_finite=False, **options):
    """A hollow shaft in a hub, with E = 1 and nu = 0; and Lame's pressure."""

    def disc(radius):
        return [(dim, occ.addDisk(0, 0, 0, radius, radius) if dim == 2 else occ.addCylinder(0, 0, 0, 0, 0, h, radius))]

    with shapes.meshing(WORLD, h, dim, 2, False) as made:
        occ.rotate(shaft := disc(SEAT + interference), 0, 0, 0, 0, 0, 1, 0.5)
        occ.cut(shaft, disc(BORE))
        occ.cut(disc(RIM), disc(SEAT))
    body = Body(made.mesh, **options)
    body.touch(friction=friction)
    bore = cn.dirichletbc(body.V, (0,) * dim, lambda x: np.hypot(x[0], x[1]) < 1.01 * BORE * body.length)
    energy = body.neo_hookean(0.5, 0) if is_finite else body.hookean(1, 0)
    if moment:
        energy -= moment * ufl.dot(ufl.perp(body.x), body.u) * body.dx
    body.set_up(energy, [bore] * held + ([body.hold(2, 0, 0.0, 2)] if dim == 3 else []))
    shaft, hub = ((SEAT**2 + radius**2) / abs(SEAT**2 - radius**2) for radius in (BORE, RIM))
    return body, interference / SEAT / ((1 / shaft if held else shaft) + hub)


def pressure(body):
    points, pressures = body.nodal_pressures()
    return pressures[abs(np.hypot(points[:, 0], points[:, 1]) - SEAT) < 0.015].mean()


@pytest.mark.parametrize(
    ("interference", "held", "options"),
    [
        pytest.param(1e-3, True, {}, marks=pytest.mark.parallel),
        (5e-3, False, SI),
        (1e-3, False, {"friction": 0.15}),
        pytest.param(1e-3, True, {"is_finite": True}, marks=LONG),
        pytest.param(2e-4, True, {"h": 0.15, "as_residual": True}, marks=LONG),
        pytest.param(5e-3, True, {"dim": 3, "h": 0.33}, marks=LONG),
    ],
)
@pytest.mark.long_after(1)
def test_a_hub_that_is_free_to_turn_keeps_its_fit(interference, held, options):
    body, lame = fit(interference, held, **options)
    with pytest.warns(UserWarning, match="is free to move"):
        body.solve(0, 0)
    assert pressure(body) == pytest.approx(lame, rel=0.02)


@pytest.mark.long
def test_a_moment_turns_a_hub_away_unless_friction_bears_it():
    with pytest.raises(cn.ConvergenceError, match="turns away in its fit"):
        fit(1e-3, True, moment=1e-5)[0].solve(0)
    body, lame = fit(1e-3, True, moment=1e-5, friction=0.5)
    body.solve(0)
    assert pressure(body) == pytest.approx(lame, rel=0.02)


@pytest.mark.parallel
@pytest.mark.long
def test_a_ring_between_plates_is_free_only_if_they_are_smooth():
    """Under friction all of its few points in contact slip outwards.

    That needs a symmetric mesh: of two points with unequal pressures, one must stick for their friction to balance.
    """
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    corners, count = np.rint(2 * element.basix_element.points).astype(int), 128
    points = np.array(
        [(r * np.cos(a), r * np.sin(a)) for a in np.arange(2 * count) * np.pi / count for r in np.linspace(0.9, 1, 5)]
    )
    cells = np.array(
        [[(2 * j + b) % (2 * count) * 5 + 2 * i + a for a, b in corners] for j in range(count) for i in range(2)]
    )
    given = slice(None if WORLD.rank == 0 else 0)
    mesh = create_mesh(WORLD, cells[given], ufl.Mesh(element), points[given])

    def squeezed(friction):
        body = Body(mesh)
        body.touch(friction=friction, obstacles=[cn.Plane((0, 0.995 * side), (0, -side)) for side in (1, -1)])
        body.set_up(body.hookean(1, 0.3), [])
        body.solve(0)
        return body

    assert not (squeezed(0.02).contact.status().x.array == 1).any()
    with pytest.warns(UserWarning, match="is free to move"):
        squeezed(0.0)
