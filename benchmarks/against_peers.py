"""Whole solves with SurfaceContact's defaults, against tuned peers on the same meshes. Arguments choose cases."""

import sys
import time
from dataclasses import replace

import contact_cases as cases
import numpy as np
from common import contact_share, report
from peers import Answer, Unavailable, calculix_peer, getfem_peer, ipctk_peer

AGREEMENT = 0.03  # of the force; the peers' overlaps and gaps part them by up to 2.6%
PATIENCE = 5  # seconds; a shorter solve is repeated, and its least time counts


def ours(case):
    model = cases.Model(case)
    model.set_up()
    start = time.perf_counter()
    # A new term, as its survey of the boundary counts.
    model.set_up()
    return Answer(*model.solve(), time.perf_counter() - start)


def getfem_in(*steps):
    return lambda case: getfem_peer.solve(replace(case, getfem=case.getfem | {"steps": steps}))


def fastest(solve, case):
    answers = [solve(case)]
    while len(answers) < 3 and answers[-1].seconds < PATIENCE:
        answers.append(solve(case))
    return min(answers, key=lambda answer: answer.seconds)


def describe(answer):
    return f"{answer.seconds:.2f} s, {answer.steps} steps, force {np.round(answer.force, 4) + 0}"


# The second runs of GetFEM take the longest load steps that still gain time.
OTHERS = {
    cases.foam: {"ipctk": ipctk_peer.solve},
    cases.notch: {"GetFEM, long steps": getfem_in(5)},
    cases.ironing: {"GetFEM, long steps": getfem_in(4, 12)},
    cases.rough_ironing: {"GetFEM, long steps": getfem_in(5, 20)},
    cases.fine_rough_ironing: {},
    cases.cylinders: {"GetFEM, long steps": getfem_in(4), "CalculiX": calculix_peer.solve},
}
for make, others in OTHERS.items():
    if sys.argv[1:] and make.__name__ not in sys.argv[1:]:
        continue
    case = make()
    ours(case)
    own, model = fastest(ours, case), cases.Model(case)
    model.set_up()
    report(f"{make.__name__}, {model.unknowns} unknowns: {describe(own)}; contact {contact_share(model.solve):.0%}")
    for name, solve in ({"GetFEM": getfem_peer.solve} | others).items():
        try:
            answer = fastest(solve, case)
        except Unavailable as reason:
            report(f"  {name} is skipped: {reason}")
            continue
        # The foam may buckle to either side, so the sizes of the forces are compared.
        assert abs(np.linalg.norm(answer.force) / np.linalg.norm(own.force) - 1) < AGREEMENT, (name, answer)
        report(f"  {name}: {describe(answer)}; {answer.seconds / own.seconds:.1f}x our time")
