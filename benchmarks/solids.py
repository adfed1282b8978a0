"""Large solids in contact, against GetFEM, the factor, one rank and earlier commits.

Each solve has a process of its own, which first solves a coarse mesh to load all code. Rows share equal solves.
"""

import argparse
import math
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

from jobs import Job, Outcome, Skipped, extract, measure

AGREEMENT, TINY_AGREEMENT = 0.005, 0.03  # of the force; on coarse cells, two kinds of contact differ more
RELEASE, BEFORE_MULTIGRID = "f847c4a", "addf241"
COARSE = 0.9  # the side of the cylinders' cells in a warm-up
# The cylinders' cells for 56,000, 193,000 and 1,000,000 unknowns, and those of a trial.
SIDES, TINY_SIDES = (0.22, 0.14, 0.079), (0.62, 0.6, 0.58)


class Failed(Exception):
    """A solve has not finished, or two forces differ."""


def say(line: str) -> None:
    print(line, flush=True)


def describe(found: Outcome) -> str:
    if found.stop:
        return f"{found.seconds:.1f} s for {len(found.forces)} load steps; {found.stop}"
    parts = [f"{found.unknowns:,} unknowns"] if found.unknowns else []
    parts += [f"{found.seconds:.2f} s", f"{found.steps} steps", f"force {math.hypot(*found.forces[-1]):.5f}"]
    if found.gigabytes:
        parts.append(f"{found.gigabytes:.2f} GB")
    if found.solves:
        parts.append(f"{found.solves} solves of {per_solve(found):.1f} iterations by {found.solver}")
    return ", ".join(parts)


def per_solve(found: Outcome) -> float:
    return found.iterations / found.solves


@cache
def solved(job: Job) -> Outcome:
    found = measure(job)
    who = "GetFEM" if job.task == "getfem" else f"{job.ranks} rank{'s' * (job.ranks > 1)}"
    say(f"  {job.case}, {who}: {describe(found)}")
    if found.stop:
        raise Failed(found.stop)
    return found


def agree(first: Outcome, *others: Outcome) -> None:
    """At the last load step that both have ended. The sizes are compared, as a body may buckle to either side."""
    tolerance = TINY_AGREEMENT if args.tiny else AGREEMENT
    for other in others:
        if not (steps := min(len(first.forces), len(other.forces))):
            say("  The forces are not compared, as no load step has ended.")
            continue
        own, theirs = (math.hypot(*each.forces[steps - 1]) for each in (first, other))
        if not math.isclose(own, theirs, rel_tol=tolerance):
            raise Failed(f"the forces {own:.5f} and {theirs:.5f} of load step {steps} differ by over {tolerance:.1%}")


def large(case: str, size: float, warm_size: float, **others) -> Job:
    """A job for which the default is multigrid, and so must be asked for on a coarse mesh."""
    return Job(case, size, warm_size, pc_type="mg" if args.tiny else None, warm_pc_type="mg", **others)


def cylinders(level: int, case: str = "cylinders", **others) -> Job:
    job = large(case, (TINY_SIDES if args.tiny else SIDES)[level], COARSE, **others)
    # All rows can then share the one solve that `newton_step` needs.
    is_shared = (level, case, job.ranks, job.task) == (1, "cylinders", 1, "solve")
    return replace(job, task="assembly") if is_shared else job


def against_getfem(level: int) -> None:
    own, peer = solved(cylinders(level)), solved(cylinders(level, task="getfem"))
    say(f"  GetFEM takes {peer.seconds / own.seconds:.1f}x our time")
    agree(own, peer)


def against_commit(job: Job, commit: str) -> None:
    commit = args.against or commit
    library, own = extract(commit, args.commits), solved(job)
    limit = args.limit(own.seconds) * job.repeats if args.limit else None
    old = measure(replace(job, commit=commit, pc_type=None, warm_pc_type=None), library, limit)
    if old.seconds == limit:
        old.seconds /= job.repeats
    say(f"  {job.case}, {commit}: {describe(old)}")
    say(f"  {commit} takes {'over ' * bool(old.stop)}{old.seconds / own.seconds:.2f}x our time")
    agree(own, old)


def spread(outcomes: list[Outcome]) -> None:
    means = [per_solve(each) for each in outcomes]
    say(f"  Iterations a solve: {', '.join(f'{each:.1f}' for each in means)}; within {max(means) / min(means):.2f}x")
    agree(*outcomes)


def getfem() -> None:
    """Crossed cylinders with 56,000 unknowns, against GetFEM."""
    against_getfem(0)


def getfem_fine() -> None:
    """The same with 193,000."""
    against_getfem(1)


def newton_step() -> None:
    """The whole time of those for each Newton step, against one assembly of the elastic Hessian."""
    found = solved(cylinders(1))
    step, assembly = found.seconds / found.steps, found.assembly_seconds
    say(f"  A step takes {step:.2f} s, or {step / assembly:.2f} assemblies of {assembly:.2f} s")


def two_ranks() -> None:
    """The cylinders with 193,000 unknowns, on 2 ranks against 1."""
    one, two = (solved(cylinders(1, ranks=ranks)) for ranks in (1, 2))
    say(f"  2 ranks are {one.seconds / two.seconds:.2f}x as fast")
    agree(one, two)


def ranks() -> None:
    """Iterations, bytes and shares of the work on 1, 2, 4 and 8 ranks, for the cylinders with 56,000 unknowns."""
    outcomes = []
    for count in (1, 2, 4, 8):
        outcomes.append(found := solved(cylinders(0, ranks=count, task="counts")))
        if count > 1:
            sent = {name: [each / found.steps / 1e6 for each in found.counts[name]] for name in ("PETSc", "contact")}
            shares = {name: max(each) / sum(each) for name, each in found.counts.items() if name not in sent}
            traffic = ", ".join(f"{name} {sum(each) / count:.2f} / {max(each):.2f}" for name, each in sent.items())
            say(f"    MB for a rank and Newton step, mean / most: {traffic}")
            say(f"    Greatest share of a rank: {', '.join(f'{name} {share:.0%}' for name, share in shares.items())}")
    spread(outcomes)


def sizes() -> None:
    """Iterations for the cylinders with 56,000, 193,000 and 1,000,000 unknowns."""
    spread([solved(cylinders(level)) for level in range(3)])


def million() -> None:
    """The cylinders with the friction 0.3 and 1,000,000 unknowns, against 193,000, each in one increment."""
    small, big = (solved(cylinders(level, "rough_cylinders")) for level in (1, 2))
    say(f"  {big.unknowns / small.unknowns:.2f}x the unknowns take {big.seconds / small.seconds:.2f}x the time")
    spread([small, big])


def rubber() -> None:
    """Incompressible cylinders on Taylor-Hood elements with 200,000 unknowns, against the factor."""
    job = cylinders(1, "rubber")
    own, factor = solved(job), solved(replace(job, pc_type="cholesky", warm_pc_type="cholesky"))
    time, memory = factor.seconds / own.seconds, factor.gigabytes / own.gigabytes
    say(f"  The factor takes {time:.2f}x the time and {memory:.2f}x the memory")
    agree(own, factor)


def lattice() -> None:
    """The lattice with 340,000 unknowns on 2 ranks, against the release."""
    against_commit(large("lattice", 2 if args.tiny else 10, 2, ranks=2), RELEASE)


def bellows() -> None:
    """A rough bellows with 10,000 unknowns that is bent by 60 degrees, against the release."""
    against_commit(Job("nudged_bellows" if args.tiny else "bellows", 2.4, COARSE), RELEASE)


def small() -> None:
    """Plane problems, and cylinders with under 20,000 unknowns, against the last commit without multigrid."""
    # The side of a cell, that in the warm-up, and the repeats.
    cases = {
        "notch": (0.08, 0.2, 3),
        "foam": (0.1, 0.15, 1),
        "rough_ironing": (0.1, 0.3, 1),
        "cylinders": (0.35, COARSE, 1),
    }
    for case, (size, warm_size, repeats) in cases.items():
        against_commit(Job(case, warm_size if args.tiny else size, warm_size, repeats=repeats), BEFORE_MULTIGRID)


def time_limit(text: str):
    """From our own time, the limit of the commit's."""
    value = float(text.removesuffix("x"))
    return lambda own: value * own if text.endswith("x") else value


ALL = getfem, getfem_fine, newton_step, two_ranks, ranks, sizes, million, rubber, lattice, bellows, small
ROWS = {row.__name__: row for row in ALL}
parser = argparse.ArgumentParser(
    description=__doc__,
    epilog="rows:\n" + "\n".join(f"  {name:13}{row.__doc__}" for name, row in ROWS.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("rows", nargs="+", choices=ROWS, metavar="row")
parser.add_argument("--limit", type=time_limit, help="stop an earlier commit after these seconds, or at 5x our time")
parser.add_argument("--against", metavar="COMMIT", help="compare with this commit instead")
parser.add_argument("--commits", type=Path, help="a folder that keeps earlier commits, with their compiled kernels")
parser.add_argument("--tiny", action="store_true", help="try the rows on coarse meshes, which also compiles all code")
args = parser.parse_args()

failed = []
with tempfile.TemporaryDirectory() as temporary:
    args.commits = args.commits or Path(temporary)
    for name in args.rows:
        say(f"{name}: {ROWS[name].__doc__}")
        try:
            ROWS[name]()
        except Skipped as reason:
            say(f"  {name} is skipped: {reason}")
        except (Failed, subprocess.CalledProcessError) as reason:
            say(f"  {name} has failed: {reason}")
            failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
