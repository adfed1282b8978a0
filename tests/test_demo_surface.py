"""The demos of `SurfaceContact`, on coarse meshes, against closed forms and the results of other programs."""

import numpy as np
import pytest
from PIL import Image
from test_demos import columns, demo_here, printed_rows, red_share  # noqa: F401
from test_demos_own import last_step

import cn_dolfinx as cn

# ruff: noqa: F811


@pytest.mark.long
def test_foam_resumes(demo_here, tmp_path, capsys):
    command = "foam --h 0.15 --compression 0.45 --steps 3 --output ."
    # A folder in the place of a frame stops the first run in its last step.
    (obstacle := tmp_path / "frames" / "u2.checkpoint").mkdir(parents=True)
    with pytest.raises(SystemExit):
        demo_here(command)
    obstacle.rmdir()
    capsys.readouterr()
    demo_here(f"{command} --resume")
    assert printed_rows(capsys.readouterr().out) == 1
    table = columns(tmp_path)
    assert table["verdict"] == ["injective"] * 3
    # GetFEM gives 0.1076 and ipctk 0.1103, with h = 0.1. This coarser mesh is stiffer.
    assert 0.1076 < table["force"][-1] < 1.1 * 0.1103
    times, body = last_step(tmp_path / "foam.pvd")
    assert times == pytest.approx([0.15, 0.3, 0.45])
    assert body["contact pressure"].min() == pytest.approx(0, abs=1e-12)
    assert red_share(tmp_path / "foam.png") > 0
    with Image.open(tmp_path / "foam.gif") as animation:
        assert animation.n_frames == 3
    assert (tmp_path / "force.png").exists()


@pytest.mark.long
def test_hertz_and_the_flags_of_the_volume_penalty(demo_here, tmp_path, capsys):
    demo_here("hertz --h 0.08 --levels 1 --eps 0.25 --beta 2.2 --output .")
    table = columns(tmp_path, "hertz.csv")
    assert table["load"] == pytest.approx([10], rel=1e-3)
    assert table["half_width"] == pytest.approx([0.96277], rel=0.005)
    assert table["peak"] == pytest.approx([6.6124], rel=0.02)
    assert capsys.readouterr().out.count("has no effect") == 2


@pytest.mark.parametrize("flag", ["", "--free-sides"])
def test_patch_test(demo_here, tmp_path, flag):
    demo_here(f"patch_test --levels 1 {flag} --output .")
    table = columns(tmp_path, "patch_test.csv")
    assert table["error_anywhere"][0] < 0.02
    assert table["gap"][0] < 0.01 * 0.1


@pytest.mark.long
def test_cylinders(demo_here, tmp_path):
    demo_here("cylinders --h 0.7 --output .")
    table = columns(tmp_path, "cylinders.csv")
    # GetFEM gives 0.1677 and CalculiX 0.1653, with h = 0.35. This coarser mesh is stiffer.
    assert 0.1653 < table["force"][0] < 1.1 * 0.1677
    assert table["verdict"] == ["injective"]
    assert red_share(tmp_path / "cylinders.png") > 0
    assert red_share(tmp_path / "cylinders_cut.png") > 0


@pytest.mark.long
def test_the_volume_penalty_tends_to_surface_contact(demo_here, tmp_path):
    demo_here("sharp_limit --eps 1/4 1/8 1/16 --output .")
    table = columns(tmp_path)
    assert table["eps"] == [1 / 4, 1 / 8, 1 / 16, 0]
    assert table["verdict"] == ["injective"] * 4
    assert table["energy"][0] == pytest.approx(7.85101124, rel=1e-6)  # from a separate all-pairs implementation
    # The gap is of the order of eps, and so is the work to open it: half the eps about halves both differences.
    energies, gaps = (np.array(table[name][:-1]) - table[name][-1] for name in ("energy", "min_gap"))
    assert energies[1:] / energies[:-1] == pytest.approx([0.5, 0.5], abs=0.1)
    assert (np.diff(gaps) < 0).all()
    assert gaps[-1] / gaps[-2] == pytest.approx(0.5, abs=0.1)
    assert table["min_gap"][-1] < 0.01 / 8
    assert (tmp_path / "sharp_limit.png").exists()


@pytest.mark.long
def test_o_ring(demo_here, tmp_path, monkeypatch):
    results, step_load = [], cn.step_load
    monkeypatch.setattr(cn, "step_load", lambda *given: results.extend(step_load(*given)))
    demo_here("o_ring --h 0.6 --steps 2 --output .")
    # On this mesh one point's stick and slip each call for the other, and the revisions of the active set cancel.
    assert results[0].iterations < 100
    table = columns(tmp_path, "o_ring.csv")
    assert table["lid"] == pytest.approx(-np.array(table["groove"]))
    # Hertz's shortening of a cylinder between two plates. The groove's walls add to it only at the second step.
    line_load, modulus, radius = table["lid"][0] / (2 * np.pi * 12), 4 * 2.0, 1.75
    half_width = np.sqrt(4 * line_load * radius / (np.pi * modulus))
    shortening = 2 * line_load / (np.pi * modulus) * (2 * np.log(4 * radius / half_width) - 1)
    assert shortening == pytest.approx(0.125 * 2 * radius, rel=0.1)
    assert red_share(tmp_path / "o_ring.png") > 0


@pytest.mark.long
def test_tube(demo_here, tmp_path):
    demo_here("tube --h 0.5 --height 1.5 --steps 1 --output .")
    table = columns(tmp_path, "tube.csv")
    assert table["upper"] == pytest.approx(-np.array(table["lower"]))
    # A thin ring between two forces P is shortened by 0.149 P R^3 / EI.
    assert table["upper"][0] == pytest.approx(0.5 * 0.99 * 0.25**3 / 12 / (0.149 * 0.875**3), rel=0.25)


@pytest.mark.long
def test_bump_stop(demo_here, tmp_path):
    demo_here("bump_stop --h 4 --travel 2 --output .")
    table = columns(tmp_path, "bump_stop.csv")
    assert table["plate"] == pytest.approx(table["base"], rel=1e-4)
    # A tube as wide as the lowest lobe, with E = 2.9, that is shortened as much all round, is stiffer.
    assert 0 < table["plate"][0] < 2.9 * np.pi * (24**2 - 7**2) * 2 / 34
    assert table["verdict"] == ["injective"]
    assert red_share(tmp_path / "bump_stop_cut.png") > 0


@pytest.mark.long
def test_foam_hysteresis(demo_here, tmp_path):
    demo_here("foam_hysteresis --h 0.25 --compression 0.2 --steps 2 --output .")
    loading, _, unloading = columns(tmp_path, "foam_hysteresis.csv")["force"]
    assert 0.9 * loading < unloading < loading


@pytest.mark.long
def test_ring_touches_between_the_pressures_5_and_6(demo_here, tmp_path):
    demo_here("ring --h 0.15 --pressure 6 --steps 6 --output .")
    table = columns(tmp_path, "ring.csv")
    assert np.flatnonzero(table["greatest_contact"]).tolist() == [5]
    assert table["verdict"] == ["injective"] * 6


@pytest.mark.long
def test_bars(demo_here, tmp_path):
    demo_here("bars --h 1/10 --output .")
    table = columns(tmp_path, "bars.csv")
    # The impulse turns each bar round: the pressure rho c v for the time 2 L / c.
    assert sum(table["pressure"]) / 20 == pytest.approx(2, rel=0.1)
    assert max(table["energy"]) < 1 + 1e-9


@pytest.mark.long
def test_door_seal(demo_here, tmp_path):
    demo_here("door_seal --h 1 --travel 0.5 --steps 1 --output .")
    table = columns(tmp_path, "door_seal.csv")
    # A thin ring between two forces P is shortened by 0.149 P R^3 / EI, with E = 4 mu here. The foot stiffens it.
    assert 1 < table["force"][0] / (0.49 * 4 / 12 / (0.149 * 4.5**3)) < 1.5
    assert table["verdict"] == ["injective"]
