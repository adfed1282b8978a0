"""Tells a model of a body of revolution from a plane one, by the hoop strain that resists a shift along the radius."""

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from cn_dolfinx.solvers.linear.jacobian import Jacobian
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.spaces.nodes import node_kinds

_ROUND_OFF = 1e-14  # of the diagonal's stiffness; a ring a million cells from its axis has more


def _divides_by_position(form: ufl.Form) -> bool:
    """Whether a denominator in the integrals over cells holds the coordinates."""
    return any(
        isinstance(part, ufl.SpatialCoordinate)
        for integral in expand_derivatives(form).integrals_by_type("cell")
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, ufl.classes.Division)
        for part in unique_pre_traversal(node.ufl_operands[1])
    )


def mismatch(objective: Objective, jacobian: Jacobian, is_axisymmetric: bool) -> str:
    """A sentence if the contact is of one kind and the model of the other, or nothing. Collective."""
    if objective.identity.shape[1] != 2:
        return ""
    is_value = node_kinds(objective.space)[: len(objective.identity)] == 0
    shifts = [objective.part.extended(np.outer(is_value, axis).ravel()) for axis in np.eye(2)]
    radial, axial = map(jacobian.local_energy, shifts)
    noise = _ROUND_OFF * objective.dot(shifts[0], jacobian.diagonal())
    # Inertia resists both shifts alike. A plane model's springs may resist either, but do not divide by the radius.
    has_hoop = radial > noise and abs(radial - axial) > noise
    model = "energy" if objective.has_energy else "residual"
    if is_axisymmetric and not has_hoop and np.isfinite(radial):
        return (
            f"The SurfaceContact has axisymmetric=True, but the {model} is a plane one: it has no hoop strain. The "
            "contact pressure will be wrong. Write it with Axisymmetry(y), or leave axisymmetric out."
        )
    is_form = isinstance(objective.tangent, ufl.Form)
    if not is_axisymmetric and has_hoop and is_form and _divides_by_position(objective.tangent):
        return (
            f"The {model} is axisymmetric, as it has a hoop strain, but the SurfaceContact is a plane one. The contact "
            "pressure will be wrong. Pass axisymmetric=True to it."
        )
    return ""
