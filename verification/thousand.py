"""Solves seeded random problems with defaults only, and judges each result. It fails unless the promise holds."""

import argparse
import json
import os
import queue
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from mpirun import SHARED_CORES, python_on
from sampling import MARK
from sampling.draws import ASSEMBLIES, KINDS, draw

FINISHED = 0.995  # the least share
BATCH = 25  # problems to a process, over which its start is spread
ENDS = ("finished", "refused", "wrong", "crashed", "hung")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plane", type=int, default=1000, help="the number of problems in 2D")
parser.add_argument("--solid", type=int, default=100, help="and in 3D")
parser.add_argument("--first", type=int, default=500_000, help="the first seed")
parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="the cores to use")
parser.add_argument("--ranks", type=int, help="solve each problem on so many ranks, not on the 1 to 3 that it draws")
parser.add_argument("--multigrid", action="store_true", help="solve by multigrid, however small the problem")
parser.add_argument("--patience", type=float, default=900, help="the seconds after which a problem counts as hung")
parser.add_argument("--output", type=Path, default=Path("results/thousand.jsonl"), help="gets a line for each problem")
arguments = parser.parse_args()
if arguments.ranks is not None and arguments.ranks < 1:
    parser.error(f"--ranks must be at least 1, not {arguments.ranks}")
os.environ.update(SHARED_CORES | os.environ)
if arguments.multigrid:
    os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -pc_type mg"
records, lock = [], threading.Lock()


def keep(record):
    with lock, arguments.output.open("a") as file:
        records.append(record)
        print(json.dumps(record), file=file)
        if record["end"] != "finished":
            print(f"{record['dim']}:{record['seed']} {record['end']}: {record['why']}", flush=True)


def run(batch):
    """A worker that dies or hangs is replaced by one for the rest."""
    while batch:
        command = [*python_on(batch[0].ranks), "-m", "mpi4py", "-m", "sampling.worker"]
        names, lines = [f"{each.dim}:{each.seed}" for each in batch], queue.Queue()
        with subprocess.Popen([*command, *names], cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True) as job:
            reader = threading.Thread(target=lambda put=lines.put: [*map(put, job.stdout), put(None)], daemon=True)
            reader.start()
            try:
                while (line := lines.get(timeout=arguments.patience)) is not None:
                    if line.startswith(MARK):
                        keep(json.loads(line.removeprefix(MARK)))
                        batch = batch[1:]
                failure = {"end": "crashed", "why": f"the process ended with the code {job.wait()}"}
            except queue.Empty:
                failure = {"end": "hung", "why": f"no answer in {arguments.patience:g} s"}
            job.terminate()
            reader.join(arguments.patience)
        if batch:
            keep({"dim": batch[0].dim, "seed": batch[0].seed, "kind": batch[0].kind, "touches": False} | failure)
            batch = batch[1:]


arguments.output.parent.mkdir(parents=True, exist_ok=True)
arguments.output.write_text("")
counts = {2: arguments.plane, 3: arguments.solid}
draws = [draw(dim, arguments.first + k) for dim, count in counts.items() for k in range(count)]
draws = [replace(each, ranks=arguments.ranks or each.ranks) for each in draws]
for ranks in sorted({each.ranks for each in draws}):
    chosen = [each for each in draws if each.ranks == ranks]
    batches = -(-len(chosen) // BATCH)
    with ThreadPoolExecutor(max(1, arguments.jobs // ranks)) as pool:
        list(pool.map(run, [chosen[k::batches] for k in range(batches)]))

print(f"| Problems | In contact at the end | {' | '.join(end.capitalize() for end in ENDS)} |\n{'|---' * 7}|")
groups = {f"in {dim}D": [each for each in records if each["dim"] == dim] for dim in counts}
groups |= {f"of them: {kind}": [each for each in records if each["kind"] == kind] for kind in KINDS[1:] + ASSEMBLIES}
for name, group in groups.items():
    ends, touching = Counter(each["end"] for each in group), sum(each["touches"] for each in group)
    print(f"| {len(group)} {name} | {touching} | {' | '.join(str(ends[end]) for end in ENDS)} |")
differs = [each["differs"] for each in records if "disagreement" in each]
print(f"\nOf {len(differs)} that were solved again in other load steps and units, {sum(differs)} ended elsewhere.")
if arguments.multigrid:
    print(f"In {sum(each.get('stalled', False) for each in records)}, multigrid stalled and the factor took over.")
ends = Counter(record["end"] for record in records)
sys.exit(ends["finished"] + ends["refused"] < len(draws) or ends["finished"] < FINISHED * len(draws))
