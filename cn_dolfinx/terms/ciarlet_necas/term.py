"""The Ciarlet-Necas penalty."""

import math
from dataclasses import asdict, dataclass, replace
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
from cn_dolfinx.terms.ciarlet_necas import advice, hessian
from cn_dolfinx.terms.ciarlet_necas.defaults import Arguments, Defaults
from cn_dolfinx.terms.ciarlet_necas.grooves import Grooves
from cn_dolfinx.terms.ciarlet_necas.growth import BoundaryTracker
from cn_dolfinx.terms.ciarlet_necas.law import Law, Profile
from cn_dolfinx.terms.ciarlet_necas.spreading import Spreader
from cn_dolfinx.terms.ciarlet_necas.state import State
from cn_dolfinx.terms.ciarlet_necas.tracker import Tracker
from cn_dolfinx.terms.ciarlet_necas.tuning import SHARP_CONTACT, Settings

# Without the coupling between the two sides, whole blocks would also resist their common motion.
_BLOCK_SHARE = 0.1
# Newton's method cannot sit on a kink, so a sharp penalty is approached through these smoothings, as shares of the
# pair function's height.
_SOFTENINGS = 10.0 ** -np.arange(1, 8)
_WORTH_A_STAGE = 5  # times the user's smoothing
_G_SAMPLES = np.array([0.1, 0.37, 1.0])  # of the contact distance; a checkpoint knows a user's g by its values there
_OF_THE_BODY = ("least_modulus", "total_modulus")  # saved with the parameters, but they do not tell penalties apart


@dataclass(frozen=True)
class _Layout:
    """The points on one state of the mesh, and the most of them along an axis of a cell."""

    defaults: Defaults
    tracker: Tracker | BoundaryTracker
    orders: np.ndarray
    quadrature: int


class CiarletNecas(Term):
    """The double-integral penalty of Kroemer and Valdman, summed over all ordered pairs of quadrature points:

        weight * eps^-(beta + d) * sum of w w' rho(rho(g(|x - x'|)) - rho(g(|y - y'| / eps))).

    All methods read the present y, include ``weight``, and are collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        eps: Two points repel each other once |y - y'| < eps |x - x'|.
        beta: The exponent of 1/eps.
        weight: The factor mu. If left out it is 1, until ``ensure_injective`` takes it from the body's stiffness.
        smoothing: The width of the ramp rho, in the units of g; 0 gives the plain positive part.
        g: 1 for t, 2 for t^2, an increasing NumPy function with g(0) = 0, or a tuple ``(g, g', g'')``.
        norm: ``"euclidean"`` or ``"max"``.
        quadrature: n splits each cell into n^d parts, and takes their midpoints.
        max_distance: A cap on |x - x'|, which gives all parts of the body the same reach.
        search: ``"tree"`` is exact. ``"boundary"`` grows inwards from the boundary cells that contribute, and so
            misses contact that is not connected to two surfaces in reach of each other.

    ``None`` means chosen from the mesh, and chosen again by a solve that finds the mesh moved.
    If ``eps`` is given, the penalty is the paper's: the cell midpoints and no cap.
    """

    tuning = Tuning.ON_REQUEST
    last_resort = SHARP_CONTACT

    def __init__(
        self,
        y: Any,
        eps: float | None = None,
        beta: float | None = None,
        weight: float | None = None,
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
        with collective(self._y.comm):
            if norm not in ("euclidean", "max"):
                raise ValueError(f'norm must be "euclidean" or "max", not {norm!r}.')
            if search not in ("tree", "boundary"):
                raise ValueError(f'search must be "tree" or "boundary", not {search!r}.')
            self._given = Arguments(
                eps=None if eps is None else positive("eps", eps),
                beta=None if beta is None else positive("beta", beta),
                weight=None if weight is None else positive("weight", weight, or_zero=True),
                smoothing=None if smoothing is None else positive("smoothing", smoothing, or_zero=True),
                quadrature=None if quadrature is None else count("quadrature", quadrature),
                max_distance=max_distance if max_distance in (None, np.inf) else positive("max_distance", max_distance),
                maximum_norm=norm == "max",
                g=Profile(g),
            )
        self._assigned: dict[str, Any] = {}
        self._softening = 0.0
        self._grooves, self._spreader = Grooves(self._y), Spreader(self._y.space)
        self._start_afresh()
        self._before = self._layout, self._settings

    def __str__(self) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in self.parameters().items())

    def parameters(self) -> dict[str, float]:
        """The present values, by name."""
        return {
            name: np.asarray(getattr(self, name)).item()
            for name in ("eps", "beta", "weight", "smoothing", "max_distance", "quadrature")
        }

    def _start_afresh(self) -> None:
        """Become a new penalty on the mesh as it stands, with the values that the user gave or assigned."""
        defaults = Defaults(self._y, self._given)
        settings = replace(defaults.settings, **self._assigned)
        self._layout, self._settings = self._place_points(defaults, settings), settings
        self._warn_of_reach()

    def _place_points(self, defaults: Defaults, settings: Settings) -> _Layout:
        orders, resolution = defaults.tuner.orders(settings), defaults.resolution
        with collective(self._y.comm):
            points = (orders.astype(float) ** self._y.dim).sum()
            remedy = "Lower the quadrature" if settings.reach == np.inf else "Use SurfaceContact(y)"
            require_within("points", points, "The penalty", f"{remedy} or use more ranks")
        advice.warn_of_cost(resolution, settings.reach, orders, settings.order)
        tracker = (
            BoundaryTracker(self._y, resolution.survey.at_surface, orders)
            if self._search == "boundary"
            else Tracker(self._y, owned_cells(self._y.mesh), orders)
        )
        return _Layout(defaults, tracker, orders, int(global_max(self._y.comm, orders)))

    def _warn_of_reach(self) -> None:
        given = replace(self._given, **self._assigned)
        advice.warn_of_reach(self._defaults.resolution, given, self.eps, self.max_distance, self._layout.orders)

    def _apply(self, settings: Settings) -> None:
        if (settings.order, settings.reach) != (self._settings.order, self._settings.reach):
            self._layout = self._place_points(self._defaults, settings)
        self._settings = settings

    def _assign(self, name: str, value: float, or_zero: bool = False) -> None:
        with collective(self._y.comm):
            change: dict[str, Any] = {name: positive(name, value, or_zero=or_zero)}
        self._assigned |= change
        self._settings = replace(self._settings, **change, tuned=False)

    @property
    def _defaults(self) -> Defaults:
        return self._layout.defaults

    @property
    def _law(self) -> Law:
        return replace(self._defaults.law, eps=self.eps)

    @property
    def eps(self) -> float:
        """The ratio of deformed to reference distance below which two points repel each other."""
        return self._settings.eps

    @eps.setter
    def eps(self, value: float) -> None:
        self._assign("eps", value)
        self._warn_of_reach()

    @property
    def beta(self) -> float:
        """The exponent of 1/eps."""
        return self._settings.beta

    @beta.setter
    def beta(self, value: float) -> None:
        self._assign("beta", value)

    @property
    def weight(self) -> float:
        """The factor mu."""
        return self._settings.weight

    @weight.setter
    def weight(self, value: float) -> None:
        self._assign("weight", value, or_zero=True)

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
        return self._layout.quadrature

    @property
    def _factor(self) -> float:
        return self.weight * self.eps ** -(self.beta + self._y.dim)

    def _state(self) -> State:
        self._y.update()
        smoothing = max(self._defaults.law.smoothing, self._softening * self._defaults.scale)
        return self._layout.tracker.state(replace(self._defaults.law, eps=self.eps, smoothing=smoothing))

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
        if self._y.embedding.is_whole:
            return self._spreader.spread(state, self._factor * state.sums[:, :3], add_to)
        part = self._spreader.spread(state, self._factor * state.sums[:, :3])
        whole = self._y.holder_vector(part.array_r, add_to)
        part.destroy()
        return whole

    def hessian(self) -> PETSc.Mat:
        """The exact second derivative, which is indefinite, as a new AIJ matrix."""
        return self._y.embedding.matrix(hessian.hessian_matrix(self._y.space, self._state(), self._factor))

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """:meth:`hessian` as a shell whose memory is linear in the cells; if ``convex``, without negative stiffness."""
        state, factor = self._state(), self._factor
        shell = hessian.shell(self._y.space, state, lambda v: factor * state.hessian_action(v, convex))
        return self._y.embedding.matrix(shell)

    def preconditioner_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Local nodes ``(cells, n)`` and positive semi-definite matrices ``(cells, n d, n d)`` close to the Hessian."""
        return hessian.positive_blocks(self._state(), _BLOCK_SHARE * self._factor, self._y.dim)

    def preconditioner_matrix(self, convex: bool) -> PETSc.Mat | None:
        """The Hessian as a matrix, if it is sparse enough to be factorised."""
        state = self._state()
        if not hessian.is_sparse(state, self._y.dim):
            return None
        return self._y.embedding.matrix(hessian.hessian_matrix(self._y.space, state, self._factor, convex))

    def safe_step(self, step: PETSc.Vec) -> float:
        """The greatest fraction, up to 1, of a change of the dofs that carries no part across another unnoticed."""
        if self.weight == 0:
            return 1.0
        dofmap = self._y.space.dofmap
        local = la.vector(dofmap.index_map, dofmap.bs)
        self._y.update()
        local.array[: dofmap.index_map.size_local * dofmap.bs] = self._y.embedding.restricted(step.array_r)
        local.scatter_forward()
        return self._layout.tracker.safe_step(self._law, local.array)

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
        """Follow the mesh. If ``tune``, resolve the reach and take the weight from the body's stiffness.

        A penalty that is tuned stays so: it keeps its values on the same body, and is tuned anew on a changed one.
        """
        self._before = self._layout, self._settings
        tune = tune or self._settings.tuned
        if self._defaults.is_stale():
            self._start_afresh()
        if tune:
            settings, tuner = self._settings, self._defaults.tuner
            least, total = tuner.moduli(material.cell_moduli())
            if not settings.suits(least, total):
                is_weight_given = self._given.weight is not None or "weight" in self._assigned
                settings = tuner.prepared(replace(self._defaults.settings, **self._assigned), least, is_weight_given)
            self._apply(replace(settings, least_modulus=least, total_modulus=total))

    def roll_back(self) -> None:
        """Take back what :meth:`begin` and tuning have changed."""
        self._layout, self._settings = self._before

    def soften(self, stage: int | None) -> bool:
        """Smooth the ramp for a stage, if that changes much."""
        share = 0.0 if stage is None else _SOFTENINGS[min(stage, len(_SOFTENINGS) - 1)]
        self._softening = share if share * self._defaults.scale > _WORTH_A_STAGE * self.smoothing else 0.0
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
        self._apply(self._defaults.tuner.tighter(self._settings, report, self.energy() > 0))

    def saved_state(self) -> dict[str, Any]:
        """The parameters, for the mesh as it stands."""
        if self._defaults.is_stale():
            self._start_afresh()
        law = self._law
        g = law.g.power or float(np.sum(law.g.value(self._defaults.resolution.distance * _G_SAMPLES)))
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
            and name not in _OF_THE_BODY
            and value != saved[name]
            and (isinstance(value, str) or not math.isclose(value, saved[name]))
        ]

    def restore(self, saved: dict[str, Any]) -> None:
        """Take the saved values of the parameters that can change."""
        values = {name: saved[name] for name in asdict(self._settings) if name in saved}
        self._apply(replace(replace(self._settings, least_modulus=None, total_modulus=None), **values))
