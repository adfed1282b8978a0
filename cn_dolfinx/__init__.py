"""Self-contact for FEniCSx with the Ciarlet-Necas penalty of Kroemer and Valdman."""

from cn_dolfinx.core import environment as _environment  # noqa: F401  # isort: split
from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.limits import limits
from cn_dolfinx.core.parallel import limit_threads as _limit_threads
from cn_dolfinx.couplings.periodic import Periodic
from cn_dolfinx.couplings.roller import Roller
from cn_dolfinx.couplings.tie import Tie
from cn_dolfinx.curving.mesh import curve_mesh
from cn_dolfinx.energies.axisymmetry import Axisymmetry
from cn_dolfinx.energies.densities import polyconvex_density, second_gradient_energy
from cn_dolfinx.energies.stretches import stretch_power_sum
from cn_dolfinx.injectivity.check import check_injectivity
from cn_dolfinx.meshes.boxes import create_box_union
from cn_dolfinx.meshes.reading import read_mesh
from cn_dolfinx.obstacles.body import RigidBody
from cn_dolfinx.obstacles.shapes import Cylinder, Plane, RigidSurface, Sphere
from cn_dolfinx.output.animation import Animation
from cn_dolfinx.output.checkpoint import Checkpoint
from cn_dolfinx.output.pictures import plot
from cn_dolfinx.output.series import TimeSeries
from cn_dolfinx.solvers.continuation.stepping import step_load
from cn_dolfinx.solvers.minimization import MinimizationProblem
from cn_dolfinx.solvers.nonlinear import NonlinearProblem
from cn_dolfinx.spaces.bfs import bfs_space
from cn_dolfinx.spaces.dirichlet import dirichletbc
from cn_dolfinx.spaces.interpolation import interpolate
from cn_dolfinx.terms.base import NonlocalTerm, Term
from cn_dolfinx.terms.ciarlet_necas.term import CiarletNecas
from cn_dolfinx.terms.fluid.term import FluidPressure
from cn_dolfinx.terms.surface.term import SurfaceContact

_limit_threads()

__all__ = [
    "Animation",
    "Axisymmetry",
    "Checkpoint",
    "CiarletNecas",
    "ConvergenceError",
    "Cylinder",
    "FluidPressure",
    "MinimizationProblem",
    "NonlinearProblem",
    "NonlocalTerm",
    "Periodic",
    "Plane",
    "RigidBody",
    "RigidSurface",
    "Roller",
    "Sphere",
    "SurfaceContact",
    "Term",
    "Tie",
    "TimeSeries",
    "bfs_space",
    "check_injectivity",
    "create_box_union",
    "curve_mesh",
    "dirichletbc",
    "interpolate",
    "limits",
    "plot",
    "polyconvex_density",
    "read_mesh",
    "second_gradient_energy",
    "step_load",
    "stretch_power_sum",
]
