"""Runs the benchmarks one after another, with one thread a rank. Run nothing beside them."""

import argparse
import subprocess
import sys

from jobs import HERE, environment, python_on

# For each script, its runs: the ranks and the arguments.
RUNS = {
    "against_peers": [(1, "foam", "notch", "ironing", "rough_ironing")],
    "solids": [(1, "getfem", "newton_step", "two_ranks", "small")],
    "assemblies": [(1,)],
    "derivatives": [(1,)],
    "surface_cost": [(1,)],
    "surface_size": [(1,)],
    "sparse_contact": [(1,)],
    "dense_contact": [(1,)],
    "boundary_search": [(1,)],
    "traffic": [(2,), (4,), (8,)],
}
LONG_RUNS = {
    "against_peers": [(1, "fine_rough_ironing", "cylinders")],
    "solids": [(1, "getfem_fine", "ranks", "sizes", "million", "rubber", "lattice", "bellows", "--limit", "1200")],
    "contact_steps": [(1,)],
    "surface_traffic": [(2,), (4,), (8,)],
    "mesh_size": [(1,)],
    "newton": [(1,)],
    "two_ranks": [(2,)],
    "combs": [(1,)],
    "paper_method": [(1,)],
    "large": [(2, "2"), (2, "3")],
}
LAUNCHERS = {"solids"}  # these start ranks themselves, which a process with MPI cannot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help=f"by default {', '.join(RUNS)}")
parser.add_argument("--long", action="store_true", help=f"take the long runs instead: {', '.join(LONG_RUNS)}")
arguments = parser.parse_args()
names = arguments.names or (LONG_RUNS if arguments.long else RUNS)
runs = RUNS | LONG_RUNS if arguments.long else LONG_RUNS | RUNS
if unknown := set(names) - set(runs):
    parser.error(f"there is no benchmark {', '.join(unknown)}")

failed = []
for name in names:
    print(f"== {name}", flush=True)
    for ranks, *words in runs[name]:
        command = [*python_on(ranks), *([] if name in LAUNCHERS else ["-m", "mpi4py"]), f"{name}.py", *words]
        if subprocess.run(command, cwd=HERE, env=environment(ranks)).returncode:
            failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
