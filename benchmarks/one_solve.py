"""The process of one job. Its arguments are the job, in JSON, and the folder of the library that it is to measure."""

import json
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import contact_cases as cases
import numpy as np
import ufl
from common import peak_gigabytes, report, seconds
from dolfinx.fem import petsc
from jobs import MARK, Job
from peers import Unavailable, getfem_peer
from solid_models import MODELS, Loaded, bellows

import cn_dolfinx as cn
from cn_dolfinx.core.forms import compile_form
from cn_dolfinx.search import exchange

WORLD = MPI.COMM_WORLD
GETFEM_STEPS = 4  # the longest load steps that still gain time on the cylinders


def tell(**found) -> None:
    report(MARK + json.dumps(found))


def solve(model: Loaded, pc_type: str | None, on_forces=lambda forces: None) -> dict:
    """The time includes setting up the term and the problem, and the check and the force of each load step."""
    forces, start = [], time.perf_counter()

    def record(*_) -> None:
        forces.append(model.problem.reaction(model.moved).tolist())
        on_forces(forces)

    try:
        model.set_up(pc_type)
        results = cn.step_load(model.problem, model.load, model.values, record, progress=False, **model.stepping)
    except cn.ConvergenceError as error:
        return {"stop": str(error), "seconds": time.perf_counter() - start}
    return {"steps": sum(result.iterations for result in results), "seconds": time.perf_counter() - start}


def assembly_seconds(model: Loaded) -> float:
    """The least time of three, for the elastic Hessian in an AIJ matrix that has its pattern."""
    u = model.function
    form = compile_form(ufl.derivative(ufl.derivative(model.energy, u), u), WORLD)
    K = petsc.create_matrix(form, "aij")
    return min(seconds(lambda: petsc.assemble_matrix(K, form).assemble(), before=K.zeroEntries) for _ in range(3))


def counted_solve(model: Loaded, pc_type: str | None, on_forces) -> dict:
    """PETSc's log knows nothing of the messages within MUMPS and DOLFINx."""
    PETSc.Log.begin()
    exchange.received.clear()
    with (event := PETSc.Log.Event("benchmark")):
        found = solve(model, pc_type, on_forces)
    log = event.getPerfInfo()
    own = {
        # The log adds what a rank sends to what it receives.
        "PETSc": log["messageLength"] / 2,
        "contact": exchange.received.total(),
        "flops": log["flops"],
        "cells": model.function.function_space.mesh.topology.index_map(3).size_local,
        "contact pairs": len(model.contact._model.plain().state.pairs.normals),
    }
    return found | {"counts": {name: WORLD.allgather(float(value)) for name, value in own.items()}}


def warm_up(job: Job) -> None:
    if job.case.endswith("bellows"):
        # A bellows is slow on any mesh, so it only loads its forms, and cylinders load the rest.
        bellows(job.size, folds=1).set_up(job.warm_pc_type)
        solve(replace(MODELS["rough_cylinders"](job.warm_size), stepping={}), job.warm_pc_type)
    else:
        solve(MODELS[job.case](job.warm_size), job.warm_pc_type)


def ours(job: Job) -> None:
    if job.task != "counts":
        warm_up(job)
    run, tries = counted_solve if job.task == "counts" else solve, []
    for _ in range(job.repeats):
        model = MODELS[job.case](job.size)
        WORLD.barrier()
        tell(unknowns=model.unknowns)
        tries.append(run(model, job.pc_type, lambda forces: tell(forces=forces)))
    tell(**min(tries, key=lambda found: found["seconds"]), gigabytes=peak_gigabytes())
    if job.commit is None:
        linear = model.problem.control.linear
        tell(solver=linear.name, solves=linear.solves, iterations=linear.iterations)
    if job.task == "assembly":
        tell(assembly_seconds=assembly_seconds(model))


def getfem(job: Job) -> None:
    case = getattr(cases, job.case)(job.size)
    try:
        answer = getfem_peer.solve(replace(case, getfem=case.getfem | {"steps": [GETFEM_STEPS]}))
    except Unavailable as reason:
        tell(skipped=str(reason))
    else:
        tell(forces=[np.asarray(answer.force).tolist()], steps=answer.steps, seconds=answer.seconds)


if __name__ == "__main__":
    job, library = Job(**json.loads(sys.argv[1])), Path(sys.argv[2])
    assert Path(cn.__file__).is_relative_to(library), f"{cn.__file__} is imported, and not the library in {library}."
    warnings.simplefilter("ignore")  # of the coarse cells of the warm-up
    (getfem if job.task == "getfem" else ours)(job)
