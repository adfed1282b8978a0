"""The adjoint's derivatives, against differences of whole new solves, Taylor's remainder and Hertz's solution."""

import tracemalloc

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import shapes
import ufl
from bodies import Body
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
GIVEN = {"shear": 0.38, "radius": 0.6, "place": 0.47, "tilt": 0.02, "mu": 0.3, "base": 0.002, "weight": 0.003}
LOOP = [(0.0, -0.02), (0.004, -0.02), (0.03, -0.025), (0.02, -0.025), (-0.01, -0.02)]  # stick, slip and a reversal


class Indented(Body):
    """A disc or a ball presses on a slab with a graded modulus, whose base has a given wave."""

    def __init__(
        self,
        dim=2,
        comm=WORLD,
        is_rough=False,
        grade=0.0,
        wave=0.0,
        warp=0.0,
        tool="ball",
        options=None,
        n=4,
        **changes,
    ):
        cell, counts = (CellType.triangle, (4 * n, n)) if dim == 2 else (CellType.tetrahedron, (n, n, n // 4))
        mesh = shapes.grids([((0,) * dim, (1,) * (dim - 1) + (0.25,), counts)], cell, comm)
        mesh.geometry.x[:, :dim] += warp * self.warping(mesh.geometry.x.T)[:dim].T
        super().__init__(mesh, **options or {})
        self.c = c = {name: fem.Constant(mesh, value + changes.get(name, 0.0)) for name, value in GIVEN.items()}
        self.grade, self.wave = fem.Function(fem.functionspace(mesh, ("Lagrange", 1))), fem.Function(self.V)
        self.grade.x.array[:] = 1 + grade * self.ramp(self.grade)
        self.wave.x.array[:] = wave * self.ramp(self.wave)
        self.shift = shift = fem.Constant(mesh, np.zeros(2))
        across = [c["place"] + shift[0], 0.52][: dim - 1]
        if tool in ("plane", "plate"):
            self.tool = cn.Plane([*across, 0.262 + shift[1]], [c["tilt"], 0.01][: dim - 1] + [-1])
        else:
            self.tool = cn.Sphere([*across, 0.252 + c["radius"] + shift[1]], c["radius"])
        if tool in ("body", "plate"):
            self.tool = cn.RigidBody(self.tool, force=[None] * (dim - 1) + [c["radius"] * shift[1]])
        self.touch(obstacles=[self.tool], friction=c["mu"] if is_rough else 0.0)
        up = ufl.as_vector(np.eye(dim)[-1])
        self.base = cn.dirichletbc(self.V, self.wave + c["base"] * self.x[0] ** 2 * up, lambda p: p[dim - 1] < 1e-9)
        weight = c["weight"] * self.u[dim - 1] * self.dx
        self.set_up(self.neo_hookean(c["shear"] * self.grade) + weight, [self.base])
        self.form = (self.u[0] ** 2 + c["shear"] * self.u[dim - 1] ** 2 * self.x[0]) * self.dx

    @staticmethod
    def warping(x):
        return np.array([x[1] * x[0] + 0.2, x[1] * np.sin(3 * x[0]) * (not x[2].any()), x[2] * np.sin(3 * x[0])])

    @staticmethod
    def ramp(function):
        V = function.function_space
        return np.outer(np.cos(2 * V.tabulate_dof_coordinates()[:, 0]), 1 + np.arange(V.dofmap.bs)).ravel()

    def objectives(self):
        last = self.dim - 1
        return {"form": self.form, "support": (self.base, 0), "obstacle": (self.tool, last)}

    def run(self, path, **options):
        """The objectives at each value."""
        values = []

        def note(*_):
            values.append([self.integral(self.form), self.force(self.base)[0], self.force_on(self.tool)[self.dim - 1]])

        cn.step_load(self.problem, self.shift, path, note, progress=False, **options)
        return np.array(values)

    def slopes(self, objective, names):
        """Along the changes that the constructor's arguments make."""
        controls = self.c | {"grade": self.grade, "wave": self.wave, "warp": self.mesh}
        slopes = []
        for name, found in zip(names, self.problem.derivative(objective, [controls[k] for k in names]), strict=True):
            if isinstance(found, fem.Function):
                V = found.function_space
                way = (
                    self.warping(V.tabulate_dof_coordinates().T)[: self.dim].T.ravel()
                    if name == "warp"
                    else self.ramp(found)
                )
                owned = V.dofmap.index_map.size_local * V.dofmap.bs
                found = self.mesh.comm.allreduce(found.x.array[:owned] @ way[:owned])
            slopes.append(float(found))
        return np.array(slopes)


# So short that no point of the contact opens or closes.
STEPS = {"shear": 4e-5, "radius": 6e-6, "place": 2e-6, "tilt": 2e-7, "mu": 3e-5, "base": 1e-6, "weight": 1e-5}
STEPS |= {"grade": 1e-4, "wave": 1e-7, "warp": 2e-7}
SOLID = {"dim": 3, "options": {"petsc_options": {"pc_type": "mg"}}}


def differences(name, path, **case):
    above, below = (Indented(**case, **{name: sign * STEPS[name]}).run(path) for sign in (1, -1))
    return (above - below) / (2 * STEPS[name])


@pytest.mark.parametrize(
    ("names", "case"),
    [
        (["radius", "place", "base", "weight", "wave", "warp"], {}),
        (["tilt"], {"tool": "plane", "options": {"as_residual": True}}),
        (["radius"], {"tool": "body"}),
        pytest.param(["radius"], SOLID, marks=pytest.mark.long),
        pytest.param(["warp"], SOLID | {"n": 12}, marks=pytest.mark.long),
    ],
    ids=str,
)
@pytest.mark.long_after(1)
def test_without_friction_it_agrees_with_new_solves(names, case):
    body = Indented(**case)
    body.run(LOOP[:1])
    found = np.array([body.slopes(each, names) for each in body.objectives().values()]).T
    for name, slopes in zip(names, found, strict=True):
        form, *forces = differences(name, LOOP[:1], **case)[-1]
        assert slopes[0] == pytest.approx(form, rel=1e-3), name
        assert slopes[1:] == pytest.approx(forces, abs=1e-3 * np.linalg.norm(forces)), name


@pytest.mark.parametrize("name", ["shear", "grade"])
@pytest.mark.long_after(1)
def test_a_fixed_penalty_stiffness_changes_the_derivative_by_a_modulus_little(name):
    body = Indented(n=10)
    values, expected = body.run(LOOP[:1])[-1], differences(name, LOOP[:1], n=10)[-1]
    by_form, by_force = (body.slopes(each, [name])[0] for each in (body.form, (body.tool, 1)))
    assert by_force == pytest.approx(expected[2], rel=1e-3)
    # The displacement hardly depends on a modulus, so its error counts against the objective.
    assert by_form == pytest.approx(expected[0], abs=1e-3 * values[0] / GIVEN.get(name, 1))


def errors_in_a_loop(names, case):
    """Of the sideways force's derivative at each value, and the normal force's at the last, over the greatest one."""
    body, count = Indented(is_rough=True, **case), len(LOOP)
    values = body.run(LOOP, keep_path=True)
    goals = [[(body.base, 0) if k == each else None for k in range(count)] for each in range(count)]
    found = np.array([body.slopes(each, names) for each in (*goals, (body.tool, body.dim - 1))]).T
    assert body.force(body.base)[0] == pytest.approx(values[-1, 1], rel=1e-12)
    tables = [differences(name, LOOP, is_rough=True, **case) for name in names]
    expected = np.array([[*table[:, 1], table[-1, 2]] for table in tables])
    return abs(found - expected) / abs(expected).max(axis=1, keepdims=True)


@pytest.mark.long
@pytest.mark.parametrize(
    ("names", "case"),
    [
        (["mu", "base", "wave", "warp"], {}),
        (["radius", "place"], {}),
        (["shear", "grade"], {"n": 10}),
        (["mu", "tilt"], {"tool": "plane"}),
        (["mu", "radius"], {"tool": "body", "options": {"as_residual": True}}),
        (["mu", "radius"], SOLID),
    ],
    ids=str,
)
def test_with_stick_slip_and_a_reversal_it_agrees_with_new_solves(names, case):
    assert errors_in_a_loop(names, case).max() < 0.01


@pytest.mark.parametrize(
    ("name", "case"), [("place", {}), ("tilt", {"tool": "plane"}), ("radius", {"n": 7}), ("mu", SOLID)], ids=str
)
@pytest.mark.long_after(1)
def test_in_stick_it_follows_the_motion_before_the_touch(name, case):
    body = Indented(is_rough=True, **case)
    body.run(LOOP[:1], keep_path=True)
    expected = differences(name, LOOP[:1], is_rough=True, **case)[-1, 1]
    assert body.slopes((body.base, 0), [name]) == pytest.approx(expected, rel=0.01)


FLAT = {"tool": "plane", "tilt": -GIVEN["tilt"]}  # all points press, also after a long step


@pytest.mark.parametrize(
    ("name", "step", "case"),
    [
        *((name, 32 * STEPS[name], {}) for name in ("radius", "base", "weight", "wave")),
        ("warp", 4e-3, FLAT | {"tool": "plate"}),
        ("grade", 0.02, FLAT | {"tool": "plate"}),
        ("mu", 0.01, FLAT | {"is_rough": True}),
    ],
)
@pytest.mark.long_after(2)
def test_taylors_remainder_has_the_order_two(name, step, case):
    path, steps = [(0, -0.02), (0.03, -0.02)][: 1 + (name == "mu")], step * np.array([1, 0.5])
    body = Indented(**case)
    # Increments of one length, as new ones would be changes of the model.
    plain = body.run(path, keep_path=True, tolerance=1e3)[-1]
    slopes = np.array([body.slopes(each, [name])[0] for each in body.objectives().values()])
    values = np.array([Indented(**case, **{name: each}).run(path, tolerance=1e3)[-1] for each in steps])
    remainders = abs(values - plain - np.outer(steps, slopes))
    # Under a given force, the stiffness that the penalty takes from the cells changes nothing, and forces are given.
    remainders = remainders[:, :1] if case.get("tool") == "plate" else remainders
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.long_after(1)
def test_ranks_change_nothing(is_rough):
    names, found = ["shear", "radius", "base", "grade", "wave", "warp"] + ["mu"] * is_rough, []
    for comm in (WORLD, MPI.COMM_SELF):
        body = Indented(comm=comm, is_rough=is_rough)
        body.run(LOOP[:2], keep_path=True, tolerance=1e3)
        found.append(body.slopes([body.form, (body.tool, 1)], names))
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def test_the_line_load_of_hertz_by_the_modulus_and_the_radius():
    """On a deep block, the depth is P (c - ln a^2) / (pi E') with a^2 = 4 P R / (pi E'), and c depends on the block."""
    body = Body(shapes.half_space(0.02, WORLD, 2))
    radius, young = fem.Constant(body.mesh, 10.0), fem.Constant(body.mesh, 2.0)
    body.touch(obstacles=[disc := cn.Sphere((0, radius - body.load), radius)])
    body.set_up(body.hookean(young, 0.3), [body.hold(1, -20), body.hold(0, 0, 0, 0)])
    body.solve(depth := 0.01)
    force, modulus = 2 * body.force_on(disc)[1], 2.0 / (1 - 0.3**2)
    by_young, by_radius = body.problem.derivative((disc, 1), [young, radius])
    assert 2 * by_young == pytest.approx(force / 2.0, rel=0.02)
    assert 2 * by_radius == pytest.approx(force / 10.0 / (np.pi * modulus * depth / force - 1), rel=0.02)


def two_blocks(cell=CellType.triangle):
    return shapes.grids([((0, -0.5), (1, 0), (5, 3)), ((0.2, 0.01), (0.8, 0.3), (4, 2))], cell, WORLD)


@pytest.mark.long
def test_taylor_hood_blocks_with_friction_and_an_unsymmetric_load():
    def run(shear=0.4, mu=0.2):
        mesh = two_blocks()
        elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
        W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        w, x, shift = fem.Function(W), ufl.SpatialCoordinate(mesh), fem.Constant(mesh, np.zeros(2))
        (u, p), (v, q), controls = (
            ufl.split(w),
            ufl.TestFunctions(W),
            [fem.Constant(mesh, each) for each in (shear, mu)],
        )
        stress = 2 * controls[0] * ufl.sym(ufl.grad(u)) + p * ufl.Identity(2)
        F = (ufl.inner(stress, ufl.grad(v)) - 3 * q * (ufl.div(u) - p / 5) + 0.3 * u[1] * v[0]) * ufl.dx
        top = cn.dirichletbc(W.sub(0), shift, lambda at: np.isclose(at[1], 0.3))
        bcs = [top, cn.dirichletbc(W.sub(0), (0, 0), lambda at: np.isclose(at[1], -0.5))]
        problem = cn.NonlinearProblem(F, w, bcs=bcs, penalty=cn.SurfaceContact(x + u, friction=controls[1]))
        cn.step_load(problem, shift, [(0, -0.02), (0.02, -0.02)], keep_path=True, tolerance=1e3, progress=False)
        return problem.reaction(top)[0], problem.derivative((top, 0), controls)

    expected = [(run(**{k: v + 2e-3})[0] - run(**{k: v - 2e-3})[0]) / 4e-3 for k, v in (("shear", 0.4), ("mu", 0.2))]
    assert run()[1] == pytest.approx(expected, rel=0.01)


@pytest.mark.long
def test_the_periodic_gradient_a_tie_and_a_grip():
    def cell(strain=-0.02):
        body = Body(shapes.grids([((0, 0), (1, 1), (3, 4))], CellType.triangle, WORLD))
        body.load.value = strain
        periodic = cn.Periodic(body.V, np.eye(2), [[None, 0], [0, body.load]])
        body.set_up(body.neo_hookean(1 + body.x[0] * body.x[1]), [periodic])
        body.problem.solve()
        return body.problem.reaction(periodic)[1, 1], body.problem.derivative((periodic, (1, 1)), body.load)

    def assembly(moment=1e-3):
        body = Body(shapes.grids([((0, 0), (1, 1), (3, 3)), ((0, 1), (1, 2), (4, 2))], CellType.triangle, WORLD))
        body.load.value, grip = moment, cn.RigidBody(force=(None, 0), moment=body.load)
        ties = [cn.Tie(body.V, lambda p: np.isclose(p[1], 1)), cn.Tie(body.V, lambda p: np.isclose(p[1], 2), to=grip)]
        body.set_up(body.neo_hookean(), [body.hold(1, 0), *ties])
        body.problem.solve()
        return body.problem.reaction(ties[0])[0], body.problem.derivative((ties[0], 0), body.load)

    for run, value in ((cell, -0.02), (assembly, 1e-3)):
        assert run()[1] == pytest.approx((run(1.001 * value)[0] - run(0.999 * value)[0]) / (0.002 * value), rel=1e-5)


def test_the_pressure_of_a_fluid():
    def run(pressure):
        body = Body(shapes.grids([((0, 0), (1, 0.25), (8, 2))], CellType.triangle, WORLD))
        body.load.value, base = pressure, body.hold(0, 0)
        fluid = cn.FluidPressure(body.contact, body.load, lambda p: np.isclose(p[1], 0.25))
        problem = cn.MinimizationProblem(body.neo_hookean(), body.u, penalty=[body.contact, fluid], bcs=[base])
        problem.solve()
        return body.integral(form := body.u[0] * body.dx), problem.derivative(form, body.load)

    assert run(0.1)[1] == pytest.approx((run(0.1001)[0] - run(0.0999)[0]) / 2e-4, rel=1e-5)


def test_native_dirichlet_data():
    body = Body(shapes.grids([((0, 0), (1, 1), (3, 3))], CellType.triangle, WORLD))
    left, right = (fem.locate_dofs_geometrical(body.V, lambda p, at=at: np.isclose(p[0], at)) for at in (0, 1))
    given, shift = fem.Function(body.V), fem.Constant(body.mesh, np.array([0.1, 0.0]))
    body.set_up(body.hookean(2, 0), bcs := [fem.dirichletbc(given, left), fem.dirichletbc(shift, right, body.V)])
    body.problem.solve()
    by_given, by_shift = body.problem.derivative((bcs[1], 0), [given, shift])
    assert by_shift == pytest.approx([2, 0], abs=1e-9)
    assert body.at_nodes(by_given)[1].sum(axis=0) == pytest.approx([-2, 0], abs=1e-9)


@pytest.mark.long
def test_ten_times_the_increments_take_only_their_states():
    peaks = []
    for count in (3, 3, 30):
        body = Indented(is_rough=True)
        tracemalloc.start()
        body.run(np.linspace((0, -0.01), (0.003, -0.02), count), keep_path=True)
        body.slopes(body.form, ["mu"])
        peaks.append((tracemalloc.get_traced_memory()[1], len(body.problem.control.path.states)))
        tracemalloc.stop()
    (few, few_states), (many, states) = peaks[1:]
    assert (many - few) / (states - few_states) < 12 * body.u.x.array.nbytes


@pytest.mark.parallel
def test_what_has_no_derivative_is_refused():
    def refuses(message, objective=None, control=None):
        with pytest.raises((TypeError, ValueError), match=message):
            body.problem.derivative(body.form if objective is None else objective, [control or body.c["shear"]])

    body = Indented()
    refuses("has not been solved")
    body.run(LOOP[:1])
    refuses("Nothing depends on control number 0", control=body.c["mu"])
    refuses("A control must be", control="mu")
    refuses("An objective must be", "force")
    refuses("The axis must be", (body.base, 2))
    refuses("one for each value of step_load", [body.form])
    for name in ("shear", "base", "radius"):
        body.c[name].value *= 1.1
        refuses("a constant or a function of the model has changed")
        body.c[name].value = GIVEN[name]
    assert body.slopes(body.form, ["shear"]).all()
    body.u.x.array[:] *= 0.5
    refuses("not the last solved state")
    body = Indented(is_rough=True)
    body.run(LOOP[:1])
    refuses("keep_path=True")
    body.run(LOOP[1:2], keep_path=True)
    refuses("from the body at rest")
    body = Indented()
    body.run(LOOP[:1], update=lambda: None, keep_path=True)
    refuses("has an `update`")


def test_a_free_body_is_named():
    body = Body(two_blocks())
    weight = body.load * body.u[1] * body.dx
    body.set_up(body.neo_hookean() + weight, [body.hold(1, -0.5), body.hold(1, 0.3, -0.02, 1)])
    body.problem.bcs[0] = body.hold(1, -0.5, 0, 1)
    with pytest.warns(UserWarning, match="free to move"):
        body.solve(1e-3)
    with pytest.raises(cn.ConvergenceError, match=r"singular, so there is no derivative. The body whose centre is at"):
        body.problem.derivative(weight, body.load)
