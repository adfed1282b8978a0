"""The Newton steps of SurfaceContact as the mesh is refined, failed tries included. Arguments choose cases."""

import sys
from dataclasses import replace

import contact_cases as cases
import numpy as np
from common import report


def ironing(h):
    return replace(cases.rough_ironing(h), steps=[5, 20])


for make, meshes in {ironing: (0.1, 0.05, 0.025), cases.block: (20, 40, 64), cases.foam: (0.1, 0.05)}.items():
    if sys.argv[1:] and make.__name__ not in sys.argv[1:]:
        continue
    for mesh in meshes:
        model = cases.Model(make(mesh))
        model.set_up()
        force, steps = model.solve()
        report(f"{make.__name__}({mesh}), {model.unknowns} unknowns: {steps} steps, force {np.round(force, 4) + 0}")
