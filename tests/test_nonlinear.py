"""`NonlinearProblem` against DOLFINx's class, `MinimizationProblem` and closed forms."""

from mpi4py import MPI

import basix.ufl
import cases
import numpy as np
import pytest
import residuals
import shapes
import ufl
from bodies import Body
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import CellType, create_submesh, create_unit_square, locate_entities_boundary, meshtags

import cn_dolfinx as cn

WORLD, SI = MPI.COMM_WORLD, {"length": 1e-3, "modulus": 2e11}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-12}


def stack():
    return cases.stack(CellType.triangle, (2, 3), 0.05)


def taylor_hood(mesh):
    parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
    return fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))


@pytest.mark.parallel
def test_with_no_term_the_result_is_that_of_dolfinx():
    body, _ = stack()
    body.load.value = 0.02
    residual = ufl.derivative(body.neo_hookean(), body.u)
    bcs = [body.hold(1, 0), body.hold(1, 1.05, [0.1, -body.load])]
    cn.NonlinearProblem(residual, body.u, bcs=bcs, petsc_options=LU).solve()
    ours, body.u.x.array[:] = body.u.x.array.copy(), 0
    petsc.NonlinearProblem(residual, body.u, bcs=bcs, petsc_options=LU, petsc_options_prefix="theirs_").solve()
    assert WORLD.allreduce(abs(ours).max(initial=0), op=MPI.MAX) > 0.09
    assert ours == pytest.approx(body.u.x.array, abs=1e-13)


def test_with_no_term_a_failure_is_raised_and_taken_back():
    body, _ = stack()
    bcs = [body.hold(0, 0), body.hold(0, 1, [0.2, 0.1])]
    options = {"snes_max_it": 1}
    problem = cn.NonlinearProblem(ufl.derivative(body.neo_hookean(), body.u), body.u, bcs=bcs, petsc_options=options)
    with pytest.raises(cn.ConvergenceError, match="No solution after"):
        problem.solve()
    assert not body.u.x.array.any()


@pytest.mark.parametrize(
    ("case", "options"),
    [(cases.notch, {"h": 0.2}), (cases.ironing, {"h": 0.25, "steps": (1, 4), "slide": 0.3, "mu": 0.3})],
)
@pytest.mark.long_after(1)
def test_a_residual_gives_the_forces_of_its_energy(case, options):
    energy, residual = (case(**options, as_residual=flag) for flag in (False, True))
    assert residual.reaction == pytest.approx(energy.reaction, rel=0.005)
    assert residual.steps <= 2 * energy.steps
    assert residual.problem.solver.getConvergedReason() > 0


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [{}, {"blocked": True, "sign": -3.0, **SI}, {"counts": (1, 1), "cell": CellType.quadrilateral, "gap": 1e-3}],
    ids=["mixed", "blocked", "two cells"],
)
@pytest.mark.long_after(1)
def test_rubber_blocks(options):
    body = residuals.rubber_blocks(0.15, steps=1, **options)
    assert abs(body.error) < 0.01
    assert body.results[-1].injectivity


def test_rubber_blocks_to_40_percent(tmp_path):
    body = residuals.rubber_blocks()
    assert abs(body.error) < 0.01
    # With free sides, the pressure is the force over the widened face.
    assert body.nodal_pressures()[1].max() == pytest.approx(0.6 * (0.6**-3 - 0.6), rel=0.03)
    cn.plot(body.y, body.contact.pressure(), tmp_path / "blocks.png")
    cn.TimeSeries(body.y, tmp_path / "blocks.pvd").write(0.0, body.contact.pressure())
    assert cn.check_injectivity(body.y)


@pytest.mark.parallel
@pytest.mark.long
def test_a_follower_pressure_closes_a_ring():
    body = residuals.ring(n=12, thickness=0.04, most=2.0, steps=4)
    assert abs(body.error) < 0.03  # a ring this thick touches sooner than its middle line would
    assert body.results[-1].injectivity.depth < 0.005 * 0.08  # its ends touch the planes at rest


def test_the_sign_of_a_residual_is_free():
    forces = []
    for sign in (1, -1):
        body, bcs = stack()
        body.load.value = 0.15
        residual = fem.Constant(body.mesh, float(sign)) * body.neo_hookean()
        problem = cn.NonlinearProblem(ufl.derivative(residual, body.u), body.u, penalty=body.contact, bcs=bcs)
        assert problem.solve().injectivity
        forces.append(problem.reaction(body.top)[1])
    assert forces[0] < 0
    assert forces[1] == pytest.approx(forces[0], rel=1e-6)


@pytest.mark.long
def test_the_volume_penalty_on_a_mixed_space():
    mesh = cn.create_box_union(WORLD, [((0, 0), (1, 0.5)), ((0, 0.75), (1, 1.25))], 1 / 8, CellType.triangle)
    w = taylor_hood(mesh)
    (u, p), V = ufl.split(w), w.function_space.sub(0)
    F = ufl.grad(y := ufl.SpatialCoordinate(mesh) + u)
    lagrangian = (ufl.inner(F, F) / 2 - (p + 1) * (ufl.det(F) - 1)) * ufl.dx(degree=4)
    top = cn.dirichletbc(V, (0, -0.3), lambda x: np.isclose(x[1], 1.25))
    bcs = [cn.dirichletbc(V, (0, 0), lambda x: np.isclose(x[1], 0)), top]
    problem = cn.NonlinearProblem(ufl.derivative(lagrangian, w), w, penalty=cn.CiarletNecas(y), bcs=bcs)
    assert problem.solve(ensure_injective=True).injectivity
    assert problem.reaction(top)[1] == pytest.approx(-problem.reaction(bcs[0])[1], rel=1e-6)
    assert problem.reaction(top)[1] < -0.1


@pytest.mark.parallel
@pytest.mark.parametrize("as_residual", [False, True])
def test_a_load_on_a_submesh(as_residual):
    body = Body(shapes.grids([((0, 0), (1, 1), (3, 3))], CellType.triangle, WORLD))
    body.touch(obstacles=[floor := cn.Plane((0, -0.01), (0, 1))])
    facets = locate_entities_boundary(body.mesh, 1, lambda x: np.isclose(x[1], 1))
    lid, to_lid = create_submesh(body.mesh, 1, facets)[:2]
    weight = fem.Function(fem.functionspace(lid, ("Lagrange", 1)))
    weight.x.array[:] = 0.01
    ds = ufl.Measure("ds", body.mesh, subdomain_data=meshtags(body.mesh, 1, np.sort(facets), 1))
    body.options = {"as_residual": as_residual, "entity_maps": [to_lid], "jit_options": {"timeout": 100}}
    body.set_up(body.hookean(1, 0.3) + weight * body.u[1] * ds(1), [body.hold(0, 0, 0, 0)])
    body.solve(0)
    assert body.force_on(floor) == pytest.approx([0, -0.01], abs=1e-8)


@pytest.mark.long
def test_bars_that_collide():
    body = residuals.bars(n=20)
    assert abs(body.time_error) < 0.05
    assert abs(body.pressure_error) < 0.07  # the fronts take a few of the 20 cells
    assert body.drift < 1e-8
    assert body.growth < 1e-8


def test_bad_models_are_refused():
    mesh = create_unit_square(WORLD, 2, 2)
    w, x = taylor_hood(mesh), ufl.SpatialCoordinate(mesh)
    u, p = ufl.split(w)
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) + p * ufl.div(u)) * ufl.dx
    residual = ufl.derivative(energy, w)
    with pytest.raises(ValueError, match="saddle point.*NonlinearProblem"):
        cn.MinimizationProblem(energy, w)
    with pytest.raises(TypeError, match="For an energy"):
        cn.NonlinearProblem(energy, w)
    with pytest.raises(ValueError, match="only a part"):
        cn.NonlinearProblem(residual, w.sub(0))
    with pytest.raises(TypeError, match="test and a trial"):
        cn.NonlinearProblem(residual, w, J=residual)
    with pytest.raises(ValueError, match="not built from the unknown"):
        cn.NonlinearProblem(residual, w, penalty=cn.SurfaceContact(x + ufl.split(taylor_hood(mesh))[0]))
    for y in (x + 2 * u, x + ufl.as_vector([u[0], p])):
        with pytest.raises((TypeError, ValueError), match=r"ufl\.split"):
            cn.SurfaceContact(y)
