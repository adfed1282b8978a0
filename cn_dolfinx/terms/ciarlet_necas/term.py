"""The Ciarlet-Necas penalty."""

import math
from dataclasses import asdict, replace
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from cn_dolfinx.core.checks import count, positive
from cn_dolfinx.core.limits import require_within
from cn_dolfinx.core.parallel import collective, global_max
from cn_dolfinx.injectivity.check import Report
from cn_dolfinx.meshes.cells import cell_volumes, owned_cells
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.terms.base import Groove, Material, Term, Tuning
from cn_dolfinx.terms.ciarlet_necas import hessian
from cn_dolfinx.terms.ciarlet_necas.grooves import Grooves
from cn_dolfinx.terms.ciarlet_necas.growth import BoundaryTracker
from cn_dolfinx.terms.ciarlet_necas.law import Law, Profile
from cn_dolfinx.terms.ciarlet_necas.resolution import Resolution
from cn_dolfinx.terms.ciarlet_necas.spreading import Spreader
from cn_dolfinx.terms.ciarlet_necas.state import State
from cn_dolfinx.terms.ciarlet_necas.tracker import Tracker
from cn_dolfinx.terms.ciarlet_necas.tuning import SHARP_CONTACT, Settings, Tuner

# Without the coupling between the two sides, whole blocks would also resist their common motion.
_BLOCK_SHARE = 0.1
# Newton's method cannot sit on a kink, so a sharp penalty is approached through these smoothings, as shares of the
# pair function's height.
_SOFTENINGS = 10.0 ** -np.arange(1, 8)
_WORTH_A_STAGE = 5  # times the user's smoothing
_G_SAMPLES = np.array([0.1, 0.37, 1.0])  # of the contact distance; a checkpoint knows a user's g by its values there


class CiarletNecas(Term):
    """The double-integral penalty of Kroemer and Valdman, summed over all ordered pairs of quadrature points:

        weight * eps^-(beta + d) * sum of w w' rho(rho(g(|x - x'|)) - rho(g(|y - y'| / eps))).

    All methods read the present y, include ``weight``, and are collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        eps: Two points repel each other once |y - y'| < eps |x - x'|.
        beta: The exponent of 1/eps.
        weight: The factor mu.
        smoothing: The width of the ramp rho, in the units of g; 0 gives the plain positive part.
        g: 1 for t, 2 for t^2, an increasing NumPy function with g(0) = 0, or a tuple ``(g, g', g'')``.
        norm: ``"euclidean"`` or ``"max"``.
        quadrature: n splits each cell into n^d parts, and takes their midpoints.
        max_distance: A cap on |x - x'|, which gives all parts of the body the same reach.
        search: ``"tree"`` is exact. ``"boundary"`` grows inwards from the boundary cells that contribute, and so
            misses contact that is not connected to two surfaces in reach of each other.

    ``None`` means chosen from the mesh. If ``eps`` is given, the penalty is the paper's: the cell midpoints and no cap.
    """

    tuning = Tuning.ON_REQUEST
    last_resort = f"The Dirichlet data may force an overlap. {SHARP_CONTACT}"

    def __init__(
        self,
        y: Any,
        eps: float | None = None,
        beta: float | None = None,
        weight: float = 1.0,
        smoothing: float | None = None,
        *,
        g: Any = 1,
        norm: str = "euclidean",
        quadrature: int | None = None,
        max_distance: float | None = None,
        search: str = "tree",
    ) -> None:
        self.y, self._search = y, search
        self._y = Deformation(y)
        self._y.validate()
        self._resolution = resolution = Resolution(self._y.mesh)
        with collective(self._y.comm):
            if norm not in ("euclidean", "max"):
                raise ValueError(f'norm must be "euclidean" or "max", not {norm!r}.')
            if search not in ("tree", "boundary"):
                raise ValueError(f'search must be "tree" or "boundary", not {search!r}.')
            eps = None if eps is None else positive("eps", eps)
            smoothing = None if smoothing is None else positive("smoothing", smoothing, or_zero=True)
            quadrature = None if quadrature is None else count("quadrature", quadrature)
            if max_distance is None:
                max_distance = resolution.distance if eps is None else np.inf
            cap = np.inf if max_distance == np.inf else positive("max_distance", max_distance)
            profile = Profile(g)
            profile.require_valid(min(cap, resolution.survey.diameter))
        distance = resolution.distance if cap == np.inf else cap
        self._scale = float(profile.value(np.array([distance]))[0])
        chosen = eps is None and quadrature is None
        eps = resolution.default_eps(distance, quadrature) if eps is None else eps
        self._law = Law(eps, self._scale / 2 if smoothing is None else smoothing, cap, norm == "max", profile)
        self._softening = 0.0
        self._grooves, self._spreader = Grooves(self._y), Spreader(self._y.space)
        self._tuner = Tuner(resolution, self._law, self._y.dim)
        beta = resolution.default_beta(eps) if beta is None else self._checked("beta", beta)
        weight = self._checked("weight", weight, or_zero=True)
        self._settings = Settings(eps, beta, weight, quadrature or 1, eps * distance if chosen else np.inf)
        self._before = self._settings
        self._place_points(self._settings)
        resolution.advise(eps, cap, self._orders)

    def __str__(self) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters().items())

    def parameters(self) -> dict[str, float]:
        """The present values, by name."""
        return {
            name: np.asarray(getattr(self, name)).item()
            for name in ("eps", "beta", "weight", "smoothing", "max_distance", "quadrature")
        }

    def _place_points(self, settings: Settings) -> None:
        orders = self._tuner.orders(settings)
        with collective(self._y.comm):
            points = (orders.astype(float) ** self._y.dim).sum()
            require_within("points", points, "The penalty", "Lower the quadrature or use more ranks")
        self._tracker: Tracker | BoundaryTracker = (
            BoundaryTracker(self._y, self._resolution.survey.at_surface, orders)
            if self._search == "boundary"
            else Tracker(self._y, owned_cells(self._y.mesh), orders)
        )
        self._orders, self._quadrature = orders, int(global_max(self._y.comm, orders))

    def _apply(self, settings: Settings) -> None:
        if (settings.order, settings.reach) != (self._settings.order, self._settings.reach):
            self._place_points(settings)
        self._settings, self._law = settings, replace(self._law, eps=settings.eps)

    def _checked(self, name: str, value: float, or_zero: bool = False) -> float:
        with collective(self._y.comm):
            return positive(name, value, or_zero=or_zero)

    @property
    def eps(self) -> float:
        """The ratio of deformed to reference distance below which two points repel each other."""
        return self._settings.eps

    @eps.setter
    def eps(self, value: float) -> None:
        self._apply(replace(self._settings, eps=self._checked("eps", value), tuned=False))
        self._resolution.advise(self.eps, self.max_distance, self._orders)

    @property
    def beta(self) -> float:
        """The exponent of 1/eps."""
        return self._settings.beta

    @beta.setter
    def beta(self, value: float) -> None:
        self._apply(replace(self._settings, beta=self._checked("beta", value), tuned=False))

    @property
    def weight(self) -> float:
        """The factor mu."""
        return self._settings.weight

    @weight.setter
    def weight(self, value: float) -> None:
        self._apply(replace(self._settings, weight=self._checked("weight", value, or_zero=True), tuned=False))

    @property
    def smoothing(self) -> float:
        """The width of the ramp, in the units of g."""
        return self._law.smoothing

    @property
    def max_distance(self) -> float:
        """The cap on |x - x'|, or inf."""
        return self._law.max_distance

    @property
    def quadrature(self) -> int:
        """The most points along an axis of a cell."""
        return self._quadrature

    @property
    def _factor(self) -> float:
        return self.weight * self.eps ** -(self.beta + self._y.dim)

    def _state(self) -> State:
        self._y.function.x.scatter_forward()
        return self._tracker.state(replace(self._law, smoothing=max(self.smoothing, self._softening * self._scale)))

    def energy(self) -> float:
        """The value of the penalty, the same on all ranks."""
        return self._factor * self._y.comm.allreduce(float(self._state().sums[:, 3].sum()))

    def gradient(self, add_to: PETSc.Vec | None = None) -> PETSc.Vec:
        """The derivative in the dofs of y. Dirichlet rows are not touched.

        Args:
            add_to: A vector to whose owned entries it is added, at a cost that follows the contact and not the mesh.
                By default the result is a new ghosted vector.
        """
        state = self._state()
        return self._spreader.spread(state, self._factor * state.sums[:, :3], add_to)

    def hessian(self) -> PETSc.Mat:
        """The exact second derivative, which is indefinite, as a new AIJ matrix."""
        return hessian.hessian_matrix(self._y.space, self._state(), self._factor)

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """:meth:`hessian` as a shell whose memory is linear in the cells; if ``convex``, without negative stiffness."""
        state, factor = self._state(), self._factor
        return hessian.shell(self._y.space, state, lambda v: factor * state.hessian_action(v, convex))

    def preconditioner_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Local nodes ``(cells, n)`` and positive semi-definite matrices ``(cells, n d, n d)`` close to the Hessian."""
        return hessian.positive_blocks(self._state(), _BLOCK_SHARE * self._factor, self._y.dim)

    def preconditioner_matrix(self, convex: bool) -> PETSc.Mat | None:
        """The Hessian as a matrix, if it is sparse enough to be factorised."""
        state = self._state()
        sparse = hessian.is_sparse(state, self._y.dim)
        return hessian.hessian_matrix(self._y.space, state, self._factor, convex) if sparse else None

    def safe_step(self, step: PETSc.Vec) -> float:
        """The greatest fraction, up to 1, of a change of the dofs that carries no part across another unnoticed."""
        if self.weight == 0:
            return 1.0
        dofmap = self._y.space.dofmap
        local = la.vector(dofmap.index_map, dofmap.bs)
        local.array[: step.getLocalSize()] = step.array_r
        local.scatter_forward()
        return self._tracker.safe_step(self._law, local.array)

    def density(self) -> fem.Function:
        """The marginal density as a DG0 function, whose integral over the reference body is :meth:`energy`."""
        state = self._state()
        return self._per_volume(state, self._factor * state.sums[:, 3:], (), "penalty density")

    def force(self) -> fem.Function:
        """The contact force on the body, per reference volume, as a DG0 vector function. Its integral is zero."""
        state, dim = self._state(), self._y.dim
        return self._per_volume(state, -self._factor * state.sums[:, :dim], (dim,), "contact force")

    def _per_volume(self, state: State, amounts: np.ndarray, shape: tuple[int, ...], name: str) -> fem.Function:
        mesh = self._y.mesh
        field = fem.Function(fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0)), name=name)
        cells = state.points.cells[state.rows]
        values = field.x.array.reshape(-1, amounts.shape[1])
        np.add.at(values, field.function_space.dofmap.list[cells, 0], amounts / cell_volumes(mesh, cells)[:, None])
        field.x.scatter_forward()
        return field

    def begin(self, material: Material, tune: bool) -> None:
        """If ``tune``, resolve the reach and take the weight from the body's stiffness."""
        self._before = self._settings
        if tune:
            self._apply(self._tuner.prepared(self._settings, material.shear_modulus()))

    def roll_back(self) -> None:
        """Take back what tuning has changed."""
        self._apply(self._before)

    def soften(self, stage: int | None) -> bool:
        """Smooth the ramp for a stage, if that changes much."""
        share = 0.0 if stage is None else _SOFTENINGS[min(stage, len(_SOFTENINGS) - 1)]
        self._softening = share if share * self._scale > _WORTH_A_STAGE * self.smoothing else 0.0
        return stage is not None and self._softening > 0 and stage < len(_SOFTENINGS) - 1

    def groove(self) -> Groove | None:
        """See :meth:`Grooves.release`."""
        state = self._state()
        parts = self._grooves.release(state, self._factor)
        return None if parts is None else Groove(self._spreader.spread(state, parts[0]), *parts[1:])

    def is_deep(self) -> bool:
        """Whether two parts are about to overlap, or do."""
        return self.weight > 0 and self._state().is_deep(self._y.dim)

    def tighten(self, report: Report | None) -> None:
        """Raise the weight, the quadrature or eps, as the report suggests."""
        self._apply(self._tuner.tighter(self._settings, report, self.energy() > 0))

    def saved_state(self) -> dict[str, Any]:
        """The parameters."""
        law = self._law
        g = law.g.power or float(np.sum(law.g.value(self._resolution.distance * _G_SAMPLES)))
        fixed = {"smoothing": law.smoothing, "max_distance": law.max_distance, "g": g}
        return asdict(self._settings) | fixed | {"norm": "max" if law.maximum_norm else "euclidean"}

    def differences(self, saved: dict[str, Any]) -> list[str]:
        """The parameters that differ."""
        if "eps" not in saved:
            return ["another kind of term, not a CiarletNecas"]
        # Defaults come from sums over the mesh, whose rounding depends on the number of ranks.
        return [
            f"{'quadrature' if name == 'order' else name} = {saved[name]}, not {value}"
            for name, value in self.saved_state().items()
            if name in saved
            and value != saved[name]
            and (isinstance(value, str) or not math.isclose(value, saved[name]))
        ]

    def restore(self, saved: dict[str, Any]) -> None:
        """Take the saved values of the parameters that can change."""
        self._apply(replace(self._settings, **{name: saved[name] for name in asdict(self._settings) if name in saved}))
