"""Starts Python in a new process, or on several ranks, from a test."""

import os
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from mpirun import SHARED_CORES, python_on

ROOT = Path(__file__).resolve().parents[1]

# A child that inherits these takes itself for a part of this MPI job or of this pytest run.
_INHERITED = ("PMI_", "PMIX_", "HYDI_", "OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte", "PYTEST_")


def _stop(process):
    # The ranks have process groups of their own; mpirun passes SIGTERM on to them.
    for number in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, number)
        with suppress(subprocess.TimeoutExpired):
            process.wait(5)


def run(args, ranks=1, timeout=300, cwd=None, env=None, check=True):
    """Run `python *args`, under mpirun if `ranks` > 1, and return the `CompletedProcess` with its text output.

    `env` adds to the environment; a value of None removes a variable. The test fails, with the output,
    after `timeout` seconds or, unless `check` is false, on a non-zero exit status.
    """
    command = [*python_on(ranks), *map(str, args)]
    variables = {name: value for name, value in os.environ.items() if not name.startswith(_INHERITED)}
    if ranks > 1:
        variables = SHARED_CORES | variables
    variables = {name: str(value) for name, value in (variables | (env or {})).items() if value is not None}

    # Files rather than pipes, which a surviving grandchild would hold open.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        process = subprocess.Popen(
            command, cwd=cwd, env=variables, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
        )
        problem = None
        try:
            if process.wait(timeout) != 0 and check:
                problem = f"ended with status {process.returncode}"
        except subprocess.TimeoutExpired:
            problem = f"did not end within {timeout} s"
        finally:
            if process.poll() is None:
                _stop(process)
        out.seek(0)
        err.seek(0)
        stdout, stderr = (file.read().decode(errors="replace") for file in (out, err))
    if problem:
        raise AssertionError(f"{' '.join(command)} {problem}.\n--- stdout ---\n{stdout}\n--- stderr ---\n{stderr}")
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)
