"""A few of the thousand problems, and that their judge finds what is wrong."""

from dataclasses import replace

from mpi4py import MPI

import pytest
from launch import ROOT, run
from sampling.draws import ASSEMBLIES, draw
from sampling.judge import faults
from sampling.problems import Sample
from sampling.worker import outcome

WORLD = MPI.COMM_WORLD


def plain(family, seed=0, **changes):
    """On triangles of degree 2 unless changed, so that few forms are compiled."""
    defaults = {"boxes": False, "degree": 2, "order": 2, "tool": "none", "friction": 0.0, "steps": 1, "ratio": 1.0}
    return replace(draw(2, seed, "plain"), family=family, **defaults | changes)


@pytest.mark.parametrize(
    "chosen",
    [
        plain("foam", 1),
        plain("comb", 2, tool="ball"),
        pytest.param(plain("notch", 3, friction=0.3), marks=pytest.mark.parallel),
        plain("crack", 4, tool="plane", ratio=100.0),
        plain("stack", 5, friction=0.2),
        plain("spiral", 6, tool="wedge"),
        plain("knives", 7),
        plain("fit", 8),
        plain("loose", 9, tool="sheet", friction=0.4, kind="reversed"),
    ],
    ids=lambda chosen: chosen.family,
)
@pytest.mark.long_after(1)
def test_a_sample_finishes_and_is_right(chosen):
    sample = Sample(chosen, WORLD)
    result = sample.solve()[-1]
    assert result.penalty_energy > 0
    assert faults(sample, result.injectivity) == []


@pytest.mark.parametrize("kind", ASSEMBLIES)
@pytest.mark.long_after(2)
def test_an_assembly_finishes_and_is_right(kind):
    sample = Sample(
        plain("foam" if kind == "periodic" else "notch", 3, kind=kind, tool="ball" if "tool" in kind else "none"), WORLD
    )
    assert faults(sample, sample.solve()[-1].injectivity) == []


def test_the_judge_finds_an_overlap_behind_a_good_report():
    sample = Sample(plain("notch", 3), WORLD, has_contact=False)
    report = sample.solve()[-1].injectivity
    assert report.injective is False
    assert any("covered twice" in fault for fault in faults(sample, replace(report, injective=True)))


def test_the_judge_finds_forces_out_of_balance():
    sample = Sample(plain("notch", 3), WORLD)
    report = sample.solve()[-1].injectivity
    sample.u.x.array[len(sample.u.x.array) // 2] *= 1.001
    assert any("touches nothing" in fault for fault in faults(sample, report))


@pytest.mark.parametrize("seed", range(3))
def test_a_slanted_crack_bears_no_load(seed):
    """Its pressures and strains are round-off, whose ratio is no stiffness."""
    sample = Sample(plain("crack", seed), WORLD)
    result = sample.problem.solve()
    assert result.iterations < 10
    assert abs(sample.u.x.array).max() < 1e-9 * sample.chosen.length


@pytest.mark.long
def test_a_tip_on_a_plane_of_symmetry_bears():
    """It sinks in along the side of the lower block, against which the support holds it."""
    sample = Sample(draw(2, 100022, "plain"), WORLD)
    assert faults(sample, sample.solve()[-1].injectivity) == []


@pytest.mark.long
@pytest.mark.parametrize(
    ("dim", "seed"),
    [(2, 50), (2, 68), (2, 400402), (3, 3), (3, 4)],
    ids=["self-locking coil", "rough ball on a coil", "free block that bears nothing", "long facets", "thin wall"],
)
def test_a_hard_sample_finishes(dim, seed):
    record = outcome(dim, seed, WORLD, "plain")
    assert (record["end"], record["why"]) == ("finished", "")


@pytest.mark.long
def test_the_command_writes_a_record_for_each(tmp_path):
    output = tmp_path / "records.jsonl"
    result = run([ROOT / "verification/thousand.py", "--plane=3", "--solid=0", "--first=0", f"--output={output}"])
    assert len(output.read_text().splitlines()) == 3
    assert "| 3 in 2D |" in result.stdout
