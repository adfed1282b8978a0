"""The demos, run as a user runs them. The expected energies come from a separate all-pairs implementation."""

import csv
import logging
import os
import runpy
import sys

import numpy as np
import pytest
from launch import ROOT, run
from PIL import Image

pytestmark = pytest.mark.long

DEMOS = ROOT / "demos"
SWEEP_FILES = ["energies.csv", "energies.png", "flags.json", "state.checkpoint"]


def demo(command, output, **options):
    name, *flags = command.split()
    return run([DEMOS / f"{name}.py", *flags, "--output", output], **options)


@pytest.fixture
def demo_here(monkeypatch, caplog, tmp_path):
    """Runs a demo in this process, which saves the time of its imports."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(DEMOS)
    caplog.set_level(logging.INFO, "cn_dolfinx")  # the demos change the level, and this puts it back

    def start(command):
        name, *flags = command.split()
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *flags])
        runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")

    return start


def columns(folder, name="energies.csv"):
    with open(folder / name, newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: [(str if name == "verdict" else float)(row[name]) for row in rows] for name in rows[0]}


def printed_rows(text):
    """The number of rows of a table with verdicts."""
    return sum(word in ("injective", "overlapping", "undecided") for word in text.split())


def red_share(path):
    """The share of a picture, above its colour bar, that shows a high density."""
    with Image.open(path) as image:
        red, green, _ = np.asarray(image.convert("RGB"))[:-250].T
    return np.mean((red > 140) & (green < 110))


def test_pincers_on_two_ranks(tmp_path):
    folder = tmp_path / "new földer" / "pincers"
    process = demo("pincers --eps 1/2 --weights 1 1e-3", folder, ranks=2)
    printed, table = process.stdout, columns(folder)
    assert table["verdict"] == ["injective", "overlapping"]
    assert 0 == table["min_gap"][1] < table["min_gap"][0] <= table["gap"][0] + 1e-3
    assert "Warning" not in process.stderr
    assert (table["eps"], table["weight"]) == ([0.5, 0.5], [1, 1e-3])
    assert table["energy"] == pytest.approx([0.60616359, 0.25193593], rel=1e-6)
    assert table["upper_tip"] == pytest.approx([0.173, -1.198], abs=5e-4)
    assert table["gap"] == pytest.approx([2 * 0.173, 2 * -1.198], abs=1e-3)
    pictures = ["density_eps0.5_mu0.001.png", "density_eps0.5_mu1.png"]
    assert sorted(os.listdir(folder)) == [*pictures, *SWEEP_FILES]
    assert red_share(folder / pictures[0]) > red_share(folder / pictures[1]) > 0
    header, *rows = (line.split() for line in printed.splitlines()[:3])
    assert header == list(table)
    assert [float(row[2]) for row in rows] == pytest.approx(table["energy"], rel=1e-4)
    assert printed.splitlines()[3:] == [str(folder / name) for name in [*pictures, "energies.png"]]


def test_a_sweep_resumes(demo_here, tmp_path, capsys):
    command = "two_boxes --h 1/8 --eps 0.25 --beta 2.2 --m2 0.4 0.6 0.7 --output . --resume"
    # A folder in the place of the second picture stops the run between that case's row and its checkpoint.
    (tmp_path / "density_eps0.25_m0.6.png").mkdir()
    with pytest.raises(IsADirectoryError):
        demo_here(command)
    (tmp_path / "density_eps0.25_m0.6.png").rmdir()
    with pytest.raises(SystemExit):
        demo_here(f"{command} --beta 2")
    assert "has --beta 2.2, not 2.0" in capsys.readouterr().err
    demo_here(command)
    assert printed_rows(capsys.readouterr().out) == 2
    assert columns(tmp_path)["energy"] == pytest.approx([0, 2.72005172, 7.85101124], rel=1e-6, abs=1e-9)


def test_a_short_slot_leaves_the_jaws_apart(demo_here, tmp_path):
    demo_here("pincers --slot-start 0 --h 1/4 --eps 0.5 --weights 1e-6")
    table = columns(tmp_path / "results" / "pincers")
    assert table["gap"] == pytest.approx([0.43], abs=5e-3)


def test_two_boxes_with_petsc_options(demo_here, tmp_path, capfd, caplog):
    demo_here("two_boxes --h 1/8 -tao_type ntr --eps 0.25 --beta 2.2 -tao_monitor --m2 0.4 0.7 --verbose --output out")
    table = columns(tmp_path / "out")
    assert table["m2"] == [0.4, 0.7]
    assert table["energy"] == pytest.approx([0, 7.85101124], rel=1e-6, abs=1e-9)
    assert table["penalty"] == pytest.approx([0, 1.06675911], rel=1e-6, abs=1e-9)
    assert "TAO,  Function value" in capfd.readouterr().out
    assert caplog.text.count("Converged") == 2


@pytest.mark.parametrize(
    ("flags", "expected"), [("", [0.5237281570, 0.2137731255]), ("--eps 0.25 --smoothing 0.1", [0.1822672720])]
)
def test_prescribed_pincers(demo_here, tmp_path, flags, expected):
    demo_here(f"prescribed_pincers {flags} --output out")
    # The expected values use the exact y, and the demo its interpolant.
    assert columns(tmp_path / "out")["penalty"] == pytest.approx(expected, rel=1e-6)
    assert red_share(tmp_path / "out" / "density_eps0.25.png") > 0


def test_without_opengl_the_user_is_told_and_keeps_the_numbers(tmp_path):
    # The loader stops at these empty files, and never reaches the real libraries.
    for name in ("libEGL.so", "libEGL.so.1", "libOSMesa.so", "libOSMesa.so.6", "libOSMesa.so.8"):
        (tmp_path / name).touch()
    env = dict.fromkeys(["DISPLAY", "WAYLAND_DISPLAY", "VTK_DEFAULT_OPENGL_WINDOW"])
    env["LD_LIBRARY_PATH"] = os.pathsep.join([str(tmp_path), os.environ.get("LD_LIBRARY_PATH", "")])
    folder = tmp_path / "out"
    process = demo("two_boxes --h 1/8 --eps 0.25 --beta 2.2 --m2 0.4 0.6", folder, ranks=2, env=env)
    assert "apt-get install libegl1" in process.stderr
    table = columns(folder)
    assert table["energy"] == pytest.approx([0, 2.72005172], rel=1e-6, abs=1e-9)
    assert table["penalty"] == pytest.approx([0, 0.42708956], rel=1e-6, abs=1e-9)
    bodies = ["density_eps0.25_m0.4.vtu", "density_eps0.25_m0.6.vtu"]
    assert sorted(os.listdir(folder)) == [*bodies, *SWEEP_FILES]


def test_an_unwritable_folder_stops_all_ranks_before_any_solve(tmp_path):
    (tmp_path / "file").touch()
    process = demo("pincers --verbose", tmp_path / "file" / "out", ranks=2, check=False, timeout=100)
    assert process.returncode == 1
    assert process.stderr.count(f"Cannot write to {tmp_path / 'file' / 'out'}") == 1
    assert "Traceback" not in process.stderr
    assert "Converged" not in process.stdout


@pytest.mark.parametrize(
    "name",
    [
        "c_shape",
        "cylinders",
        "foam",
        "folding",
        "hertz",
        "patch_test",
        "pincers",
        "pincers_3d",
        "prescribed_pincers",
        "sharp_limit",
        "theorems",
        "two_boxes",
    ],
)
def test_help(demo_here, capsys, tmp_path, name):
    with pytest.raises(SystemExit) as stop:
        demo_here(f"{name} --help")
    assert stop.value.code == 0
    printed = capsys.readouterr().out
    assert all(f"{flag} " in printed for flag in ("--h", "--eps", "--beta", "--output"))
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("pincers --weight 1", "unrecognized arguments: --weight"),
        ("pincers -tao_monitor --bta 2", "unrecognized arguments: --bta"),
        ("pincers -eps 0.5", "unrecognized arguments: -eps"),
        ("pincers --eps 0.5 0", "--eps: must be a positive number"),
        ("pincers --weights -1", "--weights: must be a positive number"),
        ("pincers --slot-start 2", "--slot-start: must be a number between -3 and 2"),
        ("two_boxes --beta nan", "--beta: must be a positive number"),
        ("two_boxes --h 1/0", "--h: must be a positive number"),
        ("prescribed_pincers --h 0.3", "does not fit the grid of spacing h = 0.3"),
        ("theorems --levels 1.5", "--levels: must be a positive whole number"),
        ("folding --shortening 1", "--shortening: must be a number between 0 and 1"),
        ("foam --compression 55", "--compression: must be a number between 0 and 1"),
        ("c_shape --mesh missing.msh", "missing.msh"),
        ("two_boxes --h 1/8 --m2 0.7 -tao_max_it 1", "No minimum after"),
    ],
)
def test_bad_flags_get_a_message(demo_here, capsys, tmp_path, command, message):
    with pytest.raises(SystemExit) as stop:
        demo_here(command)
    assert stop.value.code != 0
    assert message in capsys.readouterr().err
    assert list(tmp_path.rglob("*.csv")) == []
