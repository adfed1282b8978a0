"""The demos that optimise with the adjoint's derivatives."""

import csv
import re

import pytest
from test_demos import columns, demo

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("flags", "ranks"), [("", 1), ("--start 0.5 8 0.5 --seed 2", 2)], ids=["defaults", "another start"]
)
def test_calibration_finds_the_moduli_and_the_friction(tmp_path, flags, ranks):
    printed = demo(f"calibration {flags}", tmp_path, ranks=ranks, timeout=900).stdout
    assert "The data are synthetic" in printed
    found = {name: float(value) for name, value in re.findall(r"(\w+): found=(\S+)", printed)}
    assert found == pytest.approx({"shear": 1, "bulk": 4, "friction": 0.3}, rel=0.03)
    errors = columns(tmp_path, "calibration.csv")["error"]
    assert len(errors) <= 20
    # What is left is the noise.
    assert 0.005 < errors[-1] < 0.015
    assert (tmp_path / "calibration.png").exists()


@pytest.mark.parametrize("ranks", [1, 2])
def test_design_lowers_the_peak_pressure_on_a_new_mesh(tmp_path, ranks):
    demo("design", tmp_path, ranks=ranks)
    with open(tmp_path / "design.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    (before, after), forces = ([float(row[name]) for row in rows] for name in ("peak", "force"))
    assert forces == pytest.approx([1, 1], rel=0.01)
    assert after < 0.75 * before
    # An even pressure over the whole face is the best there is.
    assert after == pytest.approx(1 / 2, rel=0.1)
    # The first peak does not depend on the mesh.
    assert columns(tmp_path, "history.csv")["peak"][0] == pytest.approx(before, rel=0.01)
    assert (tmp_path / "design.png").exists()
