"""Solves in processes of their own, with the present library or an earlier commit's. This module starts no MPI."""

import json
import os
import subprocess
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
sys.path.append(str(ROOT / "verification"))
from mpirun import SHARED_CORES, python_on  # noqa: E402

MARK = "measured: "  # starts the lines that a job prints for its parent


class Skipped(Exception):
    """A row cannot run on this machine."""


@dataclass(frozen=True)
class Job:
    """One measured solve.

    Attributes:
        case: A name in ``solid_models.MODELS``.
        size: The side of a cell, or that of the lattice; ``warm_size`` is that of the solve that loads all code.
        pc_type: PETSc's option, or None for the default; ``warm_pc_type`` is that of the warm-up.
        repeats: The least time of so many solves counts.
        commit: Of the library, or None for the working tree.
        task: "solve"; "assembly" also times the elastic Hessian, "counts" counts work and bytes, "getfem" asks GetFEM.
    """

    case: str
    size: float
    warm_size: float
    ranks: int = 1
    pc_type: str | None = None
    warm_pc_type: str | None = None
    repeats: int = 1
    commit: str | None = None
    task: str = "solve"


@dataclass
class Outcome:
    """What a job has found.

    Attributes:
        forces: On the moved faces, after each load step that has ended.
        stop: Why the solve has not finished, if so. ``seconds`` is then a lower bound.
        gigabytes: The peak memory of all ranks together, with meshing and the warm-up.
        counts: For each name, a number from each rank.
    """

    unknowns: int = 0
    forces: list = field(default_factory=list)
    stop: str = ""
    seconds: float = 0.0
    steps: int = 0
    gigabytes: float = 0.0
    solver: str = ""
    solves: int = 0
    iterations: int = 0
    assembly_seconds: float = 0.0
    counts: dict = field(default_factory=dict)


def environment(ranks: int, library: Path = ROOT) -> dict[str, str]:
    """For a process with one thread, which imports ``cn_dolfinx`` from that folder."""
    variables = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    folders = [str(library), str(ROOT / "verification"), os.environ.get("PYTHONPATH")]
    variables["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    return SHARED_CORES | variables if ranks > os.cpu_count() else variables


def extract(commit: str, folder: Path) -> Path:
    """The folder that holds the library of a commit."""
    if not (target := folder.resolve() / commit).exists():
        try:
            archive = subprocess.run(
                ["git", "archive", commit, "cn_dolfinx"], cwd=ROOT, capture_output=True, check=True
            )
        except (OSError, subprocess.CalledProcessError):
            raise Skipped(f"it needs git, and a history with the commit {commit}") from None
        target.mkdir(parents=True)
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=target, check=True)
    return target


def measure(job: Job, library: Path = ROOT, limit: float | None = None) -> Outcome:
    """Run a job, and stop it ``limit`` seconds after its warm-up."""
    command = [*python_on(job.ranks), "-m", "mpi4py", "one_solve.py", json.dumps(asdict(job)), str(library)]
    found = {}

    def read(line: bytes) -> None:
        if (text := line.decode()).startswith(MARK):
            found.update(json.loads(text.removeprefix(MARK)))
        else:
            print(text, end="", flush=True)

    # Without a buffer, the loop leaves all later lines to `communicate`.
    with subprocess.Popen(
        command, cwd=HERE, env=environment(job.ranks, library), stdout=subprocess.PIPE, bufsize=0
    ) as process:
        while not found and (line := process.stdout.readline()):
            read(line)
        try:
            rest, is_late = process.communicate(timeout=limit)[0], False
        except subprocess.TimeoutExpired:
            process.terminate()
            rest, is_late = process.communicate()[0], True
    for line in rest.splitlines(keepends=True):
        if not is_late or line.startswith(MARK.encode()):
            read(line)
    if "skipped" in found:
        raise Skipped(found["skipped"])
    if is_late:
        return Outcome(**found | {"stop": "stopped at the time limit", "seconds": limit})
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Outcome(**found)
