"""The findings of the check, with the facets of all ranks together."""

from dataclasses import replace

import numpy as np

from cn_dolfinx.injectivity.check import examine
from cn_dolfinx.spaces.deformation import Deformation


def findings(y, *obstacles):
    y = Deformation(y)
    own = examine(y, [obstacle.at(obstacle.pose()) for obstacle in obstacles])
    each = y.comm.allgather(own)
    assert all(other.report == own.report for other in each)
    names = "facets", "depths", "places"
    return replace(own, **{name: np.concatenate([getattr(other, name) for other in each]) for name in names})
