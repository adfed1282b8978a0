"""Tries the neighbouring minima that the penalty's quadrature creates, and keeps the lowest."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.terms.base import Landscape

ROUGH = 3e-4  # the relative error at which two minima can be compared
_MOST_SLIDES = 4  # neighbouring minima to try
_TOLERANCE = 0.1  # a slide need only be roughly right
_STEP, _STEPS = 0.1, 9  # in spacings, for each of the two surfaces


class GrooveSearch:
    """Is shown each minimum, roughly solved, and may send the solver on to another. Methods are collective.

    Args:
        landscape: The energy.
        respond: Gives the body's response to forces, with some matrices in place of the terms' Hessians and to a
            tolerance, or None if it is unstable.
        decrement: The root of twice the energy that relaxing would gain, for a gradient.
        noise: A change of an energy that round-off could explain.

    Attributes:
        is_over: Whether the present minimum is the one to keep.
    """

    def __init__(
        self,
        landscape: Landscape,
        respond: Callable[[np.ndarray, list[PETSc.Mat], float], np.ndarray | None],
        decrement: Callable[[np.ndarray], float],
        noise: Callable[[float], float],
    ) -> None:
        self._landscape, self._respond, self._decrement, self._noise = landscape, respond, decrement, noise
        self._best: tuple[np.ndarray, float] | None = None
        self._slides: list[np.ndarray] = []
        self._tries, self.is_over = 0, False

    def visit(self) -> bool:
        """At a minimum. Tells whether the unknown has moved."""
        energy = self._landscape.energy()
        if self._best is None:
            self._slides = self._first_slides()
        elif not energy < self._best[1] - self._noise(self._best[1]):
            return self.retreat()
        self._best, self._tries = (self._landscape.dofs, energy), self._tries + 1
        self.is_over = self._tries > _MOST_SLIDES or not self._slide()
        return not self.is_over

    def retreat(self) -> bool:
        """If a neighbour is being tried, go back to the best minimum and tell so."""
        if self._best is None or self.is_over:
            return False
        self._landscape.move_to(self._best[0])
        self.is_over = True
        return True

    def _first_slides(self) -> list[np.ndarray]:
        """The body's response to shear forces on the contact at a fixed gap, scaled to one spacing of its points."""
        landscape = self._landscape
        if not (grooves := [groove for term in landscape.terms if (groove := term.groove())]):
            return []
        force = np.sum([groove.force.array_r for groove in grooves], axis=0)
        for groove in grooves:
            groove.force.destroy()
        slide = self._respond(force, [groove.walls for groove in grooves], _TOLERANCE)
        if slide is None or (work := landscape.dot(force, slide)) <= self._noise(landscape.energy()):
            return []
        return [sign * slide * sum(groove.work for groove in grooves) / work for sign in (1, -1)]

    def _slide(self) -> bool:
        """Slide the contact into the next groove, if that promises a lower energy."""
        assert self._best is not None
        landscape, (start, energy) = self._landscape, self._best
        best, least = None, np.inf
        for slide in self._slides:
            landscape.move_to(start)
            last = energy
            for k in range(_STEPS):
                if k % 3 == 0 and landscape.safe_step(3 * _STEP * slide) < 1:
                    break
                landscape.move_to(start + (k + 1) * _STEP * slide)
                value = landscape.energy()
                if value < min(last, least):
                    best, least = (landscape.dofs, slide), value
                last = value
        if best is not None:
            landscape.move_to(best[0])
            # Relaxing gains about half the square of the decrement.
            if least - 2 * self._decrement(landscape.gradient()) ** 2 < energy:
                self._slides = [best[1]]
                return True
        landscape.move_to(start)
        return False
