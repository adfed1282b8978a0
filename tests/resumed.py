"""A path with friction, of which `data/friction_f847c4a.checkpoint` holds the first three values."""

import numpy as np
import shapes
from bodies import Body
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn

PATH = [(0, -0.012), (0.02, -0.012), (0.04, -0.012), (0.035, -0.012), (0.03, -0.012)]


def stacked(values, comm, checkpoint):
    """A block on a slab on a rough plane. Both contacts slip, and then stick in part on the way back."""
    parts = [((0, 0), (2, 0.25), (12, 2)), ((0.55, 0.251), (1.55, 0.501), (7, 2))]
    body = Body(shapes.grids(parts, CellType.triangle, comm))
    shift, body.plane = fem.Constant(body.mesh, np.zeros(2)), cn.Plane((0, 0), (0, 1))
    body.touch(obstacles=body.plane, friction={body.plane: 0.2, "default": 0.3})
    body.top = body.hold(1, 0.501, list(shift))
    body.set_up(body.neo_hookean(), [body.top, body.hold(0, 0)])
    body.results = cn.step_load(body.problem, shift, values, checkpoint=checkpoint, progress=False)
    return body
