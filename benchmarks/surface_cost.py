"""The notch at 100,000 unknowns against one linear solve, and how Newton's steps grow as the cells shrink."""

import contact_cases as cases
from common import contact_share, linear_solve_seconds, report, seconds


def ready(case):
    model = cases.Model(case)
    model.set_up()
    return model


for make, h in ((cases.notch, 0.08), (cases.ironing, 0.2), (cases.foam, 0.2)):
    coarse, fine = (ready(make(size)).solve()[1] for size in (h, h / 4))
    report(f"{make.__name__}: {coarse} steps at h = {h}, {fine} at h/4; {fine / coarse:.2f}x")

case, answers = cases.notch(0.0135), []
model = ready(case)
unit = linear_solve_seconds(model.energy, model.u, model.bcs)
time = seconds(lambda: answers.append(model.solve()))
report(
    f"notch, {model.unknowns} unknowns: {time:.1f} s, {answers[0][1]} steps, force {answers[0][0][0]:.5f}; "
    f"{time / unit:.1f}x one assembly and factorisation ({unit:.2f} s); contact {contact_share(ready(case).solve):.0%}"
)
