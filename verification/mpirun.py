"""Starts ranks, of which there may be more than free cores."""

import shutil
import sys
from pathlib import Path

# With these, a rank that waits gives its core away. MPICH and Open MPI spin instead.
SHARED_CORES = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def python_on(ranks: int) -> list[str]:
    """The start of a command that runs this Python."""
    if ranks == 1:
        return [sys.executable]
    found = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    if found is None:
        raise FileNotFoundError(f"There is no mpirun beside {sys.executable} or on the PATH.")
    return [found, "-n", str(ranks), sys.executable]
