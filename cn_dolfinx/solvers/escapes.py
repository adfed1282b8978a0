"""Ways out of a state at which Newton's method stops, though a lower one is near. Functions are collective."""

import numpy as np
from dolfinx.mesh import Mesh

from cn_dolfinx.meshes.cells import bounding_box
from cn_dolfinx.solvers.newton import NewtonSystem
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.system import System

_STEP, _STEPS = 0.1, 9  # in spacings, for each of the two surfaces
_SLIDE_TOLERANCE = 0.1  # a slide need only be roughly right
_NUDGE, _HALVINGS = 0.01, 12  # the first step off a saddle, in sizes of the body, and how often it is halved


def _noise(mesh: Mesh, positions: np.ndarray, components: int) -> np.ndarray:
    """Numbers that look random, and depend neither on the partition nor on the units."""
    lower, upper = bounding_box(mesh)
    waves = np.random.default_rng(0).uniform(300, 3000, (positions.shape[1], components))
    return np.sin(((positions - lower) / (upper - lower)) ** 2 @ waves + 1).ravel()


def leave_saddle(objective: Objective, system: System) -> bool:
    """Look for negative curvature, which a symmetric problem hides from Newton's method, and step along it."""
    held = objective.held(objective.dofs, objective.gradient()) if objective.bounds else objective.fixed[:0]
    with objective.holding(held):
        if objective.bounds:
            system.forget()
        return _leave_saddle(objective, system)


def _leave_saddle(objective: Objective, system: System) -> bool:
    b = objective.part.extended(_noise(objective.space.mesh, objective.identity, objective.space.dofmap.bs))
    b[objective.fixed] = 0
    if (direction := system.negative_curvature(b)) is None:
        return False
    objective.settle()
    start, energy = objective.dofs, objective.energy()
    step = direction * (_NUDGE * objective.length / objective.distance(direction))
    step *= objective.safe_step(step)
    for halvings in range(_HALVINGS):
        objective.move_to(objective.clipped(start + step / 2**halvings))
        if objective.energy() < energy - system.noise(energy):
            return True
    objective.move_to(start)
    return False


def find_slide(objective: Objective, system: NewtonSystem) -> np.ndarray | None:
    """The body's response to shear forces on the contact at a fixed gap, scaled to one spacing of its points."""
    grooves = [groove for term in objective.terms if (groove := term.groove())]
    if not grooves:
        return None
    force = np.sum([groove.force.array_r for groove in grooves], axis=0)
    force[objective.fixed] = 0
    for groove in grooves:
        groove.force.destroy()
    system.replace_terms([groove.walls for groove in grooves])
    slide, descent = system.solve(force, _SLIDE_TOLERANCE, is_probe=True)
    work = objective.dot(force, slide)
    if descent is not None or work <= system.noise(objective.energy()):
        return None
    return slide * sum(groove.work for groove in grooves) / work


def leave_groove(objective: Objective, system: NewtonSystem, slides: list[np.ndarray]) -> np.ndarray | None:
    """Slide the contact into the next groove of the penalty's quadrature, if that promises a lower energy.

    Returns the slide, of those given, that it has followed, or None.
    """
    start, energy = objective.dofs, objective.energy()
    best, least = None, np.inf
    for slide in slides:
        objective.move_to(start)
        last = energy
        for k in range(_STEPS):
            if k % 3 == 0 and objective.safe_step(3 * _STEP * slide) < 1:
                break
            objective.move_to(start + (k + 1) * _STEP * slide)
            value = objective.energy()
            if value < min(last, least):
                best, least = (objective.dofs, slide), value
            last = value
    if best is not None:
        objective.move_to(best[0])
        # Relaxing gains about half the square of the decrement.
        if least - 2 * system.decrement(objective.gradient()) ** 2 < energy:
            return best[1]
    objective.move_to(start)
    return None
