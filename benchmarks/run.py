"""Runs the benchmarks one after another, with one thread a rank. Run nothing beside them."""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

# For each script, its runs: the ranks and the arguments.
RUNS = {
    "against_peers": [(1,)],
    "surface_cost": [(1,)],
    "surface_size": [(1,)],
    "surface_traffic": [(2,), (4,), (8,)],
    "sparse_contact": [(1,)],
    "dense_contact": [(1,)],
    "mesh_size": [(1,)],
    "boundary_search": [(1,)],
    "newton": [(1,)],
    "two_ranks": [(2,)],
    "traffic": [(2,), (4,), (8,)],
    "combs": [(1,)],
    "paper_method": [(1,)],
    "large": [(2, "2"), (2, "3")],
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(RUNS)}")
names = parser.parse_args().names or RUNS
if unknown := set(names) - set(RUNS):
    parser.error(f"there is no benchmark {', '.join(unknown)}")

environment = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
meshes = str(Path(__file__).resolve().parents[1] / "verification")
environment["PYTHONPATH"] = os.pathsep.join(filter(None, [meshes, os.environ.get("PYTHONPATH")]))
mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
failed = []
for name in names:
    print(f"== {name}", flush=True)
    for ranks, *arguments in RUNS[name]:
        command = [sys.executable, "-m", "mpi4py", f"{name}.py", *arguments]
        launcher = [mpirun, "-n", str(ranks)] if ranks > 1 else []
        if subprocess.run([*launcher, *command], cwd=Path(__file__).parent, env=environment).returncode:
            failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
