"""Pictures, animations and series show the obstacles where they are."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import tools
from dolfinx.mesh import CellType
from PIL import Image, ImageSequence
from test_fluid import SQUEEZE, flat_seal
from test_obstacles import box

import cn_dolfinx as cn


def grey(image):
    return np.mean((abs(np.asarray(image.convert("RGB"), int) - 0xC4) < 3).all(axis=2))


@pytest.mark.parallel
def test_a_field_of_the_contact_brings_its_obstacles(shared_path):
    body = tools.block(CellType.quadrilateral, 4, MPI.COMM_WORLD)
    plate = cn.Plane((0, 0.25 + body.load), (0, -1))
    body.touch(obstacles=[plate, cn.Sphere((9, 9), 1)])
    series = cn.TimeSeries(body.y, shared_path / "a.pvd")
    with cn.Animation(body.y, shared_path / "a.gif") as animation:
        for lift in (0.0, 0.05):
            body.load.value = lift
            animation.add(body.contact.pressure())
            series.write(lift, body.contact.pressure())
    cn.plot(body.y, path=shared_path / "with.png", obstacles=plate)
    cn.plot(body.y, body.contact.pressure(), shared_path / "without.png", obstacles=[])
    assert grey(Image.open(shared_path / "with.png")) > 0.05
    assert grey(Image.open(shared_path / "without.png")) < 0.005
    first, second = map(grey, ImageSequence.Iterator(Image.open(shared_path / "a.gif")))
    assert second / first == pytest.approx(0.5, abs=0.05)
    reader = pyvista.get_reader(shared_path / "a_obstacles.pvd")
    reader.set_active_time_value(0.05)
    assert reader.read()[0].bounds.y_min == pytest.approx(0.3)


def test_each_kind_of_obstacle_has_its_area(tmp_path):
    near = [cn.Sphere((0.5, 0.5, 0.3), 0.04), box((0, 0, 0.26), (0.1, 0.2, 0.3)), cn.Plane((0, 0, -0.1), (0, 0, 1))]
    side = 1 + 0.2 * np.sqrt(2 + 0.25**2)
    for cell, obstacles, areas in [
        (
            CellType.hexahedron,
            [*near, cn.Cylinder((0, 0.5, 0.3), (1, 0, 0), 0.04)],
            [4 * np.pi * 0.04**2, 0.064, side**2, 2 * np.pi * 0.04 * side],
        ),
        (CellType.quadrilateral, [cn.Sphere((0.5, 0.3), 0.04), box((0, 0.26), (0.1, 0.3))], [np.pi * 0.04**2, 0.004]),
    ]:
        body = tools.block(cell, 2, MPI.COMM_SELF, degree=1)
        cn.TimeSeries(body.y, tmp_path / "a.pvd", obstacles=obstacles).write(0)
        grid = pyvista.read(tmp_path / "a_obstacles.pvd")[0].compute_cell_sizes()
        assert np.bincount(grid["obstacle"], grid["Area"]) == pytest.approx(areas, rel=0.01)
        cn.plot(body.y, path=tmp_path / "a.png", obstacles=obstacles, cut="x" if body.dim == 3 else None)


@pytest.mark.parallel
def test_a_rigid_body_is_shown_where_it_has_come_to_rest(shared_path):
    body = tools.block(CellType.quadrilateral, 4, MPI.COMM_WORLD)
    plate = cn.RigidBody(cn.Plane((0, 0.3), (0, -1)), force=(None, 0))
    grip = cn.RigidBody(force=(0, 0), center=(0.5, 0.25))
    series = cn.TimeSeries(body.y, shared_path / "a.pvd", obstacles=[grip, plate])
    with cn.Animation(body.y, shared_path / "a.gif", obstacles=[grip, plate]) as animation:
        for time, way in enumerate((-0.05, 0.0)):
            plate.freedoms.values = np.array([0, way, 0])
            animation.add()
            series.write(time)
    first, second = map(grey, ImageSequence.Iterator(Image.open(shared_path / "a.gif")))
    assert second / first == pytest.approx(0.5, abs=0.05)
    grid = pyvista.get_reader(shared_path / "a_obstacles.pvd").read()[0]
    assert grid.bounds.y_min == pytest.approx(0.25)
    assert set(grid["obstacle"]) == {1}
    cn.plot(body.y, path=shared_path / "grip.png", obstacles=grip)
    assert grey(Image.open(shared_path / "grip.png")) < 0.005


@pytest.mark.long
def test_the_wet_surface_is_drawn_as_a_band(tmp_path):
    seal = flat_seal(cells=8)
    seal.load.value, seal.pressure.value = SQUEEZE, SQUEEZE / 2
    seal.problem.solve()
    cn.plot(seal.y, seal.fluid.wet(), tmp_path / "a.png")
    cn.TimeSeries(seal.y, tmp_path / "a.pvd").write(0, seal.fluid.wet())
    with cn.Animation(seal.y, tmp_path / "a.gif") as animation:
        animation.add(seal.fluid.wet())
    for name in ("a.png", "a.gif"):
        image = Image.open(tmp_path / name).convert("RGB")
        body = np.asarray(image, int)[: image.height * 2 // 3, :: image.width // 200]
        columns = np.flatnonzero(((body[..., 0] > 100) & (body[..., 1] < 40)).mean(axis=0) > 0.3) / body.shape[1]
        assert 0 < columns.max() < 0.2
        assert grey(image) > 0.02
    grid = pyvista.read(tmp_path / "a.pvd")[0]
    left, right = (grid["wet"][abs(grid.points[:, 0] - x) < 0.01] for x in (0, 2))
    assert left == pytest.approx(1)
    assert right == pytest.approx(0)
