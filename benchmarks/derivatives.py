"""The time of the derivatives by all controls, against that of the solve."""

import numpy as np
import shapes
from bodies import Body
from common import WORLD, report, seconds
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn

CONSTANTS = 20  # moduli, one for each strip of the slab


def compare(dim, n, is_rough):
    cell, up = CellType.triangle if dim == 2 else CellType.tetrahedron, np.eye(dim)[-1]
    body = Body(shapes.grids([(0 * up, 1 - up / 2, (n,) * (dim - 1) + (n // 2,))], cell, WORLD))
    moduli, field = fem.Constant(body.mesh, np.ones(CONSTANTS)), fem.Function(fem.functionspace(body.mesh, ("DG", 0)))
    field.x.array[:], shift = 1, fem.Constant(body.mesh, np.zeros(2))
    radius, mu = fem.Constant(body.mesh, 1.0), fem.Constant(body.mesh, 0.3)
    ball = cn.Sphere([0.5 + shift[0], 0.5][: dim - 1] + [0.5 + radius + shift[1]], radius)
    body.touch(obstacles=[ball], friction=mu if is_rough else 0)
    graded = sum(moduli[k] * (1 + (CONSTANTS * body.x[0] - k) ** 2) ** -2 for k in range(CONSTANTS)) / 4
    body.set_up(body.neo_hookean(graded * field), [body.hold(dim - 1, 0)])
    path, controls = [(0, -0.04), (0.02, -0.04)][: 1 + is_rough], [moduli, field, radius, body.mesh, *[mu] * is_rough]
    for _ in range(2):
        body.u.x.array[:], shift.value = 0, 0
        forward = seconds(lambda: cn.step_load(body.problem, shift, path, keep_path=True, progress=False))
        backward = seconds(lambda: body.problem.derivative((ball, dim - 1), controls))
    unknowns, states = dim * body.V.dofmap.index_map.size_global, len(body.problem.control.path.states)
    report(f"{dim}D, {unknowns} unknowns, {states} increments: {backward / forward:.0%} of {forward:.2f} s")


for case in ((2, 48, False), (2, 32, True), (3, 12, False)):
    compare(*case)
