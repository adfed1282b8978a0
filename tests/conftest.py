"""Settings and fixtures of all tests, serial or under MPI."""

import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# BLAS reads these as it loads, so MPI and NumPy are imported only inside the functions below.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

# The same examples in every run, whatever its speed and whatever failed before.
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def pytest_sessionstart():
    # The binary DOLFINx finds libmpi only once mpi4py has loaded it.
    world()


@pytest.fixture
def shared_path():
    """A temporary folder that is the same on all ranks."""
    comm = world()
    path = Path(comm.bcast(tempfile.mkdtemp(prefix="cn_dolfinx_") if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path, ignore_errors=True)


def abort_on_failure(report):
    """End all ranks when one fails, since the others would wait for it in their next collective call."""
    comm = world()
    if report.failed and comm.size > 1:
        parts = [f"\nFAILED on rank {comm.rank} of {comm.size}: {report.nodeid}", report.longreprtext]
        parts += [f"--- {title} ---\n{text}" for title, text in report.sections]
        print("\n".join(parts), file=sys.__stderr__, flush=True)
        time.sleep(1)  # mpirun drops output that is still in flight
        comm.Abort(1)


def pytest_runtest_logreport(report):
    abort_on_failure(report)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if (mark := item.get_closest_marker("long_after")) and not item.get_closest_marker("long"):
            seen[item.function] += 1
            if seen[item.function] > mark.args[0]:
                item.add_marker(pytest.mark.long)
    # The longest tests start first, so that no worker is left with them at the end.
    items.sort(key=lambda item: item.originalname != "test_parallel_tests_pass")
