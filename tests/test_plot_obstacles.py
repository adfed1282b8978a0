"""Pictures, animations and series show the obstacles where they are."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import tools
from dolfinx.mesh import CellType
from PIL import Image, ImageSequence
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
