"""Solves the problems whose names, such as 2:17, are its arguments, and prints one record for each."""

import json
import logging
import sys
import time
import traceback
import warnings
from dataclasses import replace

from mpi4py import MPI

import cn_dolfinx as cn
from sampling import MARK
from sampling.draws import draw
from sampling.judge import AGREEMENT, disagreement, faults
from sampling.problems import Sample

MAY_SNAP = "foam", "comb", "spiral", "knives"  # families with several equilibria, among which the load steps choose


def outcome(dim: int, seed: int, comm: MPI.Comm, kind: str | None = None, **stepping) -> dict:
    """``end`` is finished, refused (with a message on the cause), wrong or crashed. Collective."""
    chosen = draw(dim, seed, kind)
    record = {"dim": dim, "seed": seed, "kind": chosen.kind, "steps": 0, "touches": False}
    try:
        sample = Sample(chosen, comm)
        results = sample.solve(**stepping)
        if chosen.is_compared:
            other = Sample(replace(chosen, steps=chosen.steps + 2, length=1.0, modulus=1.0), comm)
            other.solve(**stepping)
            record["disagreement"] = disagreement(sample, other)
    except cn.ConvergenceError as error:
        return record | {"end": "refused", "why": str(error)}
    except Exception:
        return record | {"end": "crashed", "why": traceback.format_exc()}
    found = faults(sample, results[-1].injectivity)
    record["differs"] = record.get("disagreement", 0.0) > AGREEMENT
    if record["differs"] and chosen.family not in MAY_SNAP:
        found.append(f"in other load steps and units, the force differs by {record['disagreement']:.0%}")
    record |= {"steps": sum(result.iterations for result in results), "touches": results[-1].penalty_energy > 0}
    linear = sample.problem.control.linear
    record |= {"solver": linear.name, "stalled": linear.has_stalled}
    return record | {"end": "wrong" if found else "finished", "why": "; ".join(found)}


if __name__ == "__main__":
    logging.getLogger("cn_dolfinx").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    for name in sys.argv[1:]:
        start = time.perf_counter()
        record = outcome(*map(int, name.split(":")), MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank == 0:
            print(MARK + json.dumps(record | {"seconds": round(time.perf_counter() - start, 2)}), flush=True)
