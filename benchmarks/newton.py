"""Model I at h = 1/32 and eps = 1/16, against one assembly and one factorisation of the Hessian."""

import itertools

from common import contact_share, linear_solve_seconds, model_one, overlapping, report, seconds, solve_from_coarse

H, EPS = 1 / 32, 1 / 16
model_one(1 / 8, EPS, quadrature=4).problem.solve()
m = model_one(H, EPS)
report(f"the share of the penalty and the check: {contact_share(m.problem.solve):.0%}")
unit = linear_solve_seconds(m.energy, m.u, m.bcs)
report(f"one assembly and factorisation: {unit:.2f} s")


def timed(work):
    results = []
    time = seconds(lambda: results.append(work()))
    return f"{time / unit:.0f}x, {results[0].iterations} steps, energy {results[0].energy:.6f}"


def compare(m2, start):
    direct, fine = timed(start(H, EPS, m2=m2).problem.solve), model_one(H, EPS, m2=m2)
    # The coarse mesh has the same points of the penalty, so the contact settles there. Building it counts too.
    staged = timed(lambda: solve_from_coarse(fine, start(4 * H, EPS, m2=m2, quadrature=4)))
    report(f"m2 = {m2}, {'overlapping' if start is overlapping else 'identity'}: {direct}; by h = 1/8: {staged}")


for case in itertools.product((0.6, 0.65, 0.7), (model_one, overlapping)):
    compare(*case)
