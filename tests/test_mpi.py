"""Runs the tests marked `parallel` on several ranks, and checks that a failure there is seen."""

import re
import shutil
import time
from pathlib import Path

import pytest
from launch import ROOT, run

PYTEST = ["-m", "mpi4py", "-m", "pytest", "-p", "no:cacheprovider", "-p", "no:xdist"]


def files(names):
    return ["-m", "parallel and not long", *(f"tests/test_{name}.py" for name in names.split())]


# The quick runs take a file of each part. Three ranks on two cores wait for each other at every reduction, so they get
# those with few Newton steps.
SOLVES = files("problem faults friction checkpoint multigrid ties periodic fluid derivative")
SEARCHES = files("ranks injectivity_ranks surface_term dirichlet read_mesh factor mpi")


@pytest.mark.timeout(1260)
@pytest.mark.parametrize(
    ("ranks", "choice"),
    [
        pytest.param(2, SOLVES, id="2"),
        pytest.param(3, SEARCHES, id="3"),
        pytest.param(2, ["-m", "parallel"], id="2, all", marks=pytest.mark.long),
        pytest.param(3, ["-m", "parallel"], id="3, all", marks=pytest.mark.long),
    ],
)
def test_parallel_tests_pass(ranks, choice):
    result = run([*PYTEST, "-v", *choice], ranks=ranks, timeout=1200, cwd=ROOT)
    counts = re.findall(r"(\d+) passed", result.stdout)
    assert counts == [counts[0]] * ranks


@pytest.mark.parallel
def test_shared_path_is_one_folder(shared_path):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    (shared_path / str(comm.rank)).touch()
    comm.barrier()
    assert {path.name for path in shared_path.iterdir()} == {str(rank) for rank in range(comm.size)}


def test_failure_on_one_rank_ends_the_run_and_is_shown(tmp_path):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_one_fails.py").write_text(
        "from mpi4py import MPI\n"
        "def test_it(shared_path):\n"
        "    print('printed by rank', MPI.COMM_WORLD.rank)\n"
        "    assert MPI.COMM_WORLD.rank != 1\n"
        "    MPI.COMM_WORLD.allreduce(1)\n"
    )
    result = run(PYTEST, ranks=2, timeout=120, cwd=tmp_path, check=False)
    assert result.returncode != 0
    assert "FAILED on rank 1 of 2: test_one_fails.py::test_it" in result.stderr
    assert "printed by rank 1" in result.stderr


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_time_out_leaves_no_rank_behind():
    script = "import os, time; os.write(1, b'pid=%d ' % os.getpid()); time.sleep(600)"
    with pytest.raises(AssertionError, match="did not end within") as caught:
        run(["-S", "-c", script], ranks=2, timeout=4)
    pids = re.findall(r"pid=(\d+)", str(caught.value))
    assert len(pids) == 2
    deadline = time.monotonic() + 30
    while any(map(is_running, pids)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not any(map(is_running, pids))
