"""The demos beyond the paper's examples, on coarse meshes, against closed forms, balances and published values."""

import json

import meshio
import numpy as np
import pytest
import pyvista
import shapely
from PIL import Image
from test_demos import columns, demo, demo_here, printed_rows, red_share  # noqa: F401

pytestmark = pytest.mark.long

# ruff: noqa: F811


def last_step(path):
    reader = pyvista.get_reader(path)
    reader.set_active_time_value(reader.time_values[-1])
    return reader.time_values, reader.read()[0]


def triangles(grid):
    grid = grid.triangulate()
    return shapely.polygons(grid.points[grid.cells.reshape(-1, 4)[:, 1:], :2])


def overlap(grid):
    """The area that the cells of a plane grid cover more than once."""
    parts = triangles(grid)
    return shapely.area(parts).sum() - shapely.union_all(parts).area


def test_theorems(demo_here, tmp_path):
    demo_here("theorems --levels 2 --gap-levels 2 --limit-levels 5 --output .")
    errors = abs(np.array(columns(tmp_path, "limit.csv")["scaled_penalty"]) / (2 * np.pi * 1.5**3 / 3) - 1)
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 0.002
    table = columns(tmp_path)
    assert table["energy"][1] == pytest.approx(7.85101124, rel=1e-6)
    # Without a penalty the boxes would overlap by 0.4.
    high, low = np.reshape(columns(tmp_path, "gaps.csv")["gap"], (2, 2))
    assert -0.4 < low[0] < low[1] < high[1] < 0 < table["gap"][1]
    assert (tmp_path / "theorems.png").exists()


def test_c_shape_on_two_ranks(tmp_path):
    demo("c_shape --h 0.05 --steps 8", tmp_path, ranks=2)
    table = columns(tmp_path)
    # A separate NumPy implementation of sharp contact, on squares of side 0.025.
    moved, expected = np.array([table["probe_u1"][-1], table["probe_u2"][-1]]), np.array([-0.0760, -0.4068])
    assert np.linalg.norm(moved - expected) < 0.02 * np.linalg.norm(expected)
    assert np.trapezoid([0, *table["force"]], [0, *table["push"]]) == pytest.approx(table["energy"][-1], rel=0.03)
    assert table["verdict"] == ["injective"] * 8
    times, body = last_step(tmp_path / "c_shape.pvd")
    assert times == pytest.approx(table["push"])
    assert overlap(body) == pytest.approx(0, abs=1e-9)
    assert red_share(tmp_path / "c_shape.png") > 0


def test_a_run_from_before_the_choice_of_terms_goes_on_with_the_volume_penalty(demo_here, tmp_path, capsys):
    command = "c_shape --h 0.1 --steps 2 --output ."
    demo_here(f"{command} --volume-penalty")
    flags = {"h": 0.1, "eps": None, "beta": None, "push": 0.62, "steps": 2, "probe": [1, 0.1]}
    (tmp_path / "flags.json").write_text(json.dumps(flags))
    capsys.readouterr()
    demo_here(f"{command} --resume")
    printed, table = capsys.readouterr().out, columns(tmp_path)
    assert "goes on with it" in printed
    assert printed_rows(printed) == 0
    # FElupe's result has no gap. Ours adds up to the penalty's reach, a quarter of two thicknesses.
    assert np.hypot(table["probe_u1"][-1] + 0.084, table["probe_u2"][-1] + 0.420) < 0.05
    assert table["min_gap"][-1] > 0.01


def test_eps_chooses_the_volume_penalty(demo_here, tmp_path):
    demo_here("c_shape --h 0.1 --eps 0.25 --push 0.01 --steps 1 --output .")
    assert "penalty density" in last_step(tmp_path / "c_shape.pvd")[1].point_data


def test_c_shape_takes_the_users_mesh(demo_here, tmp_path):
    """A cantilever of length 2 and thickness 0.1, away from the origin, against beam theory."""
    points = [(x1, x2, 0) for x1 in np.linspace(3, 5, 41) for x2 in (1, 1.1)]
    cells = [(i, i + 2, i + 3, i + 1) for i in range(0, 80, 2)]
    triangles = np.array(cells)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    meshio.Mesh(points, [("triangle", triangles)]).write(tmp_path / "beam.msh", "gmsh22")
    demo_here("c_shape --mesh beam.msh --push 0.01 --steps 1 --probe 4 1.05 --output .")
    mu, lam = 5 / 14, 5 / 3
    bending = 4 * mu * (lam + mu) / (lam + 2 * mu) * 0.1**3 / 12
    table = columns(tmp_path)
    assert table["force"] == pytest.approx([3 * bending * 0.01 / 2**3], rel=0.03)
    assert table["probe_u2"] == pytest.approx([-0.01 * 5 / 16], rel=0.03)


def test_pincers_3d(demo_here, tmp_path):
    demo_here("pincers_3d --h 1/2 --load 0.005 --steps 1 --output .")
    table = columns(tmp_path)
    # The loaded parts of the upper and the lower jaw have the volumes 2 and 4, and the contact forces cancel.
    assert table["reaction"] == pytest.approx([0.005 * (2 - 4)], rel=1e-5)
    assert table["verdict"] == ["injective"]
    assert 0 < table["min_gap"][0] < 0.25
    assert table["penalty"][0] > 0
    assert (tmp_path / "pincers_3d.png").exists()


def test_folding(demo_here, tmp_path):
    # A folder in the place of a frame stops the first run in its third step.
    (obstacle := tmp_path / "frames" / "u2.checkpoint").mkdir(parents=True)
    with pytest.raises(SystemExit):
        demo_here("folding --length 10 --steps 4 --output .")
    obstacle.rmdir()
    demo_here("folding --length 10 --steps 4 --output . --resume")
    table = columns(tmp_path)
    _, body = last_step(tmp_path / "folding.pvd")
    assert table["verdict"] == ["injective"] * 4
    assert overlap(body) == pytest.approx(0, abs=1e-9)

    # Grown by 1% of a cell, the strip closes a pocket at each place of contact.
    grown = shapely.union_all(triangles(body)).buffer(0.01 / 8)
    places = sum(shapely.Polygon(ring).area > 0.01 for ring in grown.interiors)
    assert table["contacts"][0] == 0
    assert table["contacts"][-1] == places > 1
    with Image.open(tmp_path / "folding.gif") as animation:
        assert animation.n_frames == 4
