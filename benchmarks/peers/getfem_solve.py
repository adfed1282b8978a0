"""Solves a case with GetFEM's integral ray-tracing brick. It runs under the Python that has GetFEM.

Usage: getfem_solve.py CASE.json RESULT.json
"""

import json
import sys
import time
from pathlib import Path

import getfem as gf
import numpy as np

HELD, MOVED, SLAVE, MASTER = 1, 2, 3, 4
LEAST_STEP = 1e-5  # of a leg
MOST_ITERATIONS = 30  # after which a halved step is faster
TOLERANCE = 1e-5  # of the residual; far looser than ours, and the force has four digits

gf.util_trace_level(0)
gf.util_warning_level(0)
case = json.loads(Path(sys.argv[1]).read_text())
cells, settings = np.array(case["cells"]), case["getfem"]
dim = cells.shape[2]
mesh = gf.Mesh("empty", dim)
mesh.add_convex(gf.GeoTrans(f"GT_PK({dim},2)"), cells.T)
faces = mesh.outer_faces()
points = mesh.pts()
corners = [points[:, mesh.pid_in_faces(face[:, None])] for face in faces.T]


def on(planes):
    return np.array([any((abs(face[axis] - at) < 1e-7).all() for axis, at in planes) for face in corners])


held, moved = on(case["held"]), on(case["moved"])
middles, divide = np.array([face.mean(axis=1) for face in corners]), settings["divide"]
lower, upper = np.array(settings["box"], float)
free = ~held & ~moved & ((lower < middles) & (middles < upper)).all(axis=1)
slave = free & (middles @ divide[:-1] > divide[-1]) if divide else free
for region, chosen in ((HELD, held), (MOVED, moved), (SLAVE, slave), (MASTER, free & ~slave)):
    mesh.set_region(region, faces[:, chosen])

displacements, multipliers, constants = gf.MeshFem(mesh, dim), gf.MeshFem(mesh, dim), gf.MeshFem(mesh, 1)
displacements.set_classical_fem(2)
multipliers.set_classical_fem(settings["multipliers"])
constants.set_classical_discontinuous_fem(0)
in_cells, on_faces = gf.MeshIm(mesh, 4 if dim == 2 else 3), gf.MeshIm(mesh, settings["order"])

start = time.perf_counter()
model = gf.Model("real")
model.add_fem_variable("u", displacements)
model.add_filtered_fem_variable("lambda", multipliers, SLAVE)
model.add_fem_data("before", displacements)
model.add_fem_data("given", displacements)
model.add_initialized_fem_data("factor", constants, case["factors"])
model.add_initialized_data("r", settings["augmentation"])
model.add_initialized_data("friction", case["friction"])
model.add_initialized_data("alpha", 1.0)
model.add_macro("F", "Id(meshdim) + Grad_u")
stress = f"factor * ({case['mu']} * F + ({case['lambda']} * log(Det(F)) - {case['mu']}) * Inv(F)')"
model.add_nonlinear_term(in_cells, f"({stress}) : Grad_Test_u")
for region in (HELD, MOVED):
    model.add_Dirichlet_condition_with_simplification("u", region, "given")
brick = model.add_integral_large_sliding_contact_brick_raytracing("r", settings["release"], "friction", "alpha", 0)
before = ["before"] if case["friction"] else []
if divide:
    model.add_slave_contact_boundary_to_large_sliding_contact_brick(brick, on_faces, SLAVE, "u", "lambda", *before)
    model.add_master_contact_boundary_to_large_sliding_contact_brick(brick, on_faces, MASTER, "u", *before)
else:
    model.add_master_slave_contact_boundary_to_large_sliding_contact_brick(
        brick, on_faces, SLAVE, "u", "lambda", *before
    )

moved_dofs = displacements.basic_dof_on_region(MOVED)
given, steps, origin = np.zeros(displacements.nbdof()), 0, np.zeros(dim)
for end, count in zip(np.array(case["path"], float), settings["steps"], strict=True):
    done, share, state = 0.0, 1 / count, model.from_variables()
    rate = 0 * state
    while done < 1 - 1e-12:
        share = min(share, 1 - done)
        given[moved_dofs] = (origin + (done + share) * (end - origin))[moved_dofs % dim]
        model.to_variables(state)
        model.set_variable("before", model.variable("u"))
        model.set_variable("given", given)
        model.to_variables(state + share * rate)
        try:
            taken, has_converged = model.solve(
                "max_res", TOLERANCE, "max_iter", MOST_ITERATIONS, "lsolver", "mumps", "lsearch", "simplest"
            )
        except RuntimeError:
            taken, has_converged = 1, False
        steps += taken
        if has_converged and np.isfinite(new := model.from_variables()).all():
            done, rate, state, share = done + share, (new - state) / share, new, min(2 * share, 1 / count)
        elif (share := share / 2) < LEAST_STEP:
            sys.exit(f"GetFEM does not get beyond {done:.1%} of the leg to {end}.")
    origin = end
seconds = time.perf_counter() - start

residual = gf.asm_generic(in_cells, 1, f"({stress}) : Grad_Test_u", -1, model)
first = model.interval_of_variable("u")[0]
force = np.bincount(moved_dofs % dim, residual[first + moved_dofs])
Path(sys.argv[2]).write_text(json.dumps({"force": force.tolist(), "steps": int(steps), "seconds": seconds}))
