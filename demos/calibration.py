"""Two moduli and the coefficient of friction are found from the forces on a disc that presses into a layer and slides.

The data are synthetic: they come from a finer mesh, with 1% of noise.
"""

import _common as common
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle
from scipy.optimize import minimize

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 8, term=common.Term.SURFACE)
flags.add_argument("--start", type=common.positive, nargs=3, default=[2, 2, 0.15], help="shear, bulk and friction")
flags.add_argument("--seed", type=common.count, default=1, help="of the noise")
args = common.parse(flags)

TRUTH, NOISE = {"shear": 1.0, "bulk": 4.0, "friction": 0.3}, 0.01
SETTLED = (NOISE / 10) ** 2  # a change of the misfit that is small beside the noise's share of it
TOLERANCE = 0.1  # of the load stepping; the places are so close that more increments change the forces by under 1%
WIDTH, THICKNESS, RADIUS, DEPTH, STROKE = 3.0, 0.5, 8.0, 0.06, 0.16
# The layer is thin and bonded, so that pressing feels mostly the bulk modulus, sticking the shear modulus, and
# slipping the friction. These are the places of the disc: in, to the right, and back.
PATH = [(0, -DEPTH * share) for share in (0.7, 1)]
PATH += [(STROKE * share, -DEPTH) for share in (0.15, 0.3, 0.5, 0.75, 1, 0.85, 0.7, 0.5, 0.25, 0)]


class Experiment:
    """The layer and the disc, on a mesh with cells of the side h."""

    def __init__(self, h: float) -> None:
        counts = [int(np.ceil(length / h)) for length in (WIDTH, THICKNESS)]
        mesh = create_rectangle(common.comm, [(-WIDTH / 2, -THICKNESS), (WIDTH / 2, 0)], counts)
        V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
        self.u, self.shift = fem.Function(V), fem.Constant(mesh, np.zeros(2))
        shear, bulk, friction = self.controls = [fem.Constant(mesh, value) for value in TRUTH.values()]

        # Neo-Hookean, in plane strain.
        y = ufl.SpatialCoordinate(mesh) + self.u
        F, J = ufl.grad(y), ufl.det(ufl.grad(y))
        density = shear / 2 * (J ** (-2 / 3) * (ufl.inner(F, F) + 1) - 3) + bulk / 2 * ufl.ln(J) ** 2
        base = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[1], -THICKNESS))
        self.disc = cn.Sphere((self.shift[0], RADIUS + self.shift[1]), RADIUS)
        self.contact = cn.SurfaceContact(y, obstacles=[self.disc], friction=friction)
        self.problem = cn.MinimizationProblem(density * ufl.dx(degree=4), self.u, penalty=self.contact, bcs=[base])

    def run(self, parameters) -> np.ndarray:
        """The force on the disc, with a row for each place. The layer starts at rest."""
        for constant, value in zip(self.controls, parameters, strict=True):
            constant.value = value
        self.u.x.array[:], self.shift.value, forces = 0, 0, []

        def record(place, result) -> None:
            forces.append(self.contact.force_on(self.disc))

        cn.step_load(self.problem, self.shift, PATH, record, tolerance=TOLERANCE, keep_path=True, progress=False)
        return np.array(forces)


def misfit(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
    """Half the mean square of the scaled errors, and its gradient by the logarithms of the parameters."""
    parameters = np.exp(logarithms)
    loops.append(model.run(parameters))
    errors = (loops[-1] - data) / scales
    table.add(run=len(loops), **dict(zip(TRUTH, parameters, strict=True)), error=np.sqrt(np.mean(errors**2)))
    # The gradient is that of a weighted sum of the forces, so that one pass back along the path gives it.
    objectives = [(model.disc, weights) for weights in errors / scales / len(PATH)]
    gradient = np.array(model.problem.derivative(objectives, model.controls))
    return np.sum(errors**2) / (2 * len(PATH)), gradient * parameters


table, loops = common.Table(args.output / "calibration.csv"), []
with common.plain_errors():
    common.say(f"The data are synthetic: from a mesh with h = {args.h / 2:g}, with {NOISE:.0%} of noise.")
    data = Experiment(args.h / 2).run(TRUTH.values())
    data *= 1 + NOISE * np.random.default_rng(args.seed).standard_normal(data.shape)
    scales = np.sqrt(np.mean(data**2, axis=0))  # so that both components count alike

    # All ranks get the same values and gradients, and so take the same steps.
    model = Experiment(args.h)
    fit = minimize(misfit, np.log(args.start), jac=True, method="SLSQP", options={"ftol": SETTLED})

found = np.exp(fit.x)
for (name, true), value in zip(TRUTH.items(), found, strict=True):
    common.say(f"{name}: found={value:.5g}  true={true:g}  error={value / true - 1:+.2%}")

with common.chart(args.output / "calibration.png", 3) as (sliding, pressing, history):
    travel = np.cumsum(np.linalg.norm(np.diff([(0, 0), *PATH], axis=0), axis=1))
    for axes, along, axis in ((sliding, np.array(PATH)[:, 0], 0), (pressing, travel, 1)):
        axes.plot(along, loops[0][:, axis], "--", color="gray", label="start")
        axes.plot(along, loops[-1][:, axis], label="fit")
        axes.plot(along, data[:, axis], "k.", label="synthetic data")
    sliding.set(xlabel="sideways shift", ylabel="sideways force")
    pressing.set(xlabel="distance travelled", ylabel="normal force")
    pressing.legend(fontsize="small")
    for name, true in TRUTH.items():
        history.plot(table.column("run"), table.column(name) / true, ".-", label=name)
    history.set(xlabel="run", ylabel="value / true value")
    history.legend(fontsize="small")
common.list_pictures(args.output)
