"""Runs the benchmarks one after another, with one thread a rank. Run nothing beside them."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

MESHES = str(Path(__file__).resolve().parents[1] / "verification")
sys.path.append(MESHES)
from mpirun import SHARED_CORES, python_on  # noqa: E402

# For each script, its runs: the ranks and the arguments.
RUNS = {
    "against_peers": [(1,)],
    "contact_steps": [(1,)],
    "surface_cost": [(1,)],
    "surface_size": [(1,)],
    "surface_traffic": [(2,), (4,), (8,)],
    "lattice": [(2, "10")],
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
environment["PYTHONPATH"] = os.pathsep.join(filter(None, [MESHES, os.environ.get("PYTHONPATH")]))
failed = []
for name in names:
    print(f"== {name}", flush=True)
    for ranks, *arguments in RUNS[name]:
        command = [*python_on(ranks), "-m", "mpi4py", f"{name}.py", *arguments]
        variables = SHARED_CORES | environment if ranks > os.cpu_count() else environment
        if subprocess.run(command, cwd=Path(__file__).parent, env=variables).returncode:
            failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
