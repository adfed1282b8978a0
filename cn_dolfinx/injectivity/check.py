"""The verdict."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cn_dolfinx.core.parallel import on_root
from cn_dolfinx.injectivity import winding
from cn_dolfinx.injectivity.determinant import bound_determinant
from cn_dolfinx.injectivity.gap import least_gap
from cn_dolfinx.injectivity.patches import Patches, boundary_patches
from cn_dolfinx.injectivity.separation import TOLERANCE, Separation
from cn_dolfinx.injectivity.volume import defect, inverted_simplices
from cn_dolfinx.injectivity.witness import Inverter, probes
from cn_dolfinx.spaces.deformation import Deformation

Point = tuple[float, ...]


@dataclass(frozen=True)
class Report:
    """Whether a deformation is injective. It is the same on all ranks.

    Attributes:
        injective: True if proved, False with a ``witness``, and None if undecided, as where surfaces touch.
        overlap: The Ciarlet-Necas defect: the integral of det grad y, less the volume of the image.
        min_det: A lower bound on det grad y over the whole body, as a rule within 0.1% of the minimum.
        min_gap: The least distance between parts of the boundary that face each other; 0 if they meet, inf if none do.
        witness: Reference positions: two with one image, or one at which det grad y <= 0. Empty unless not injective.
        tolerance: If undecided, the depth of an overlap that may be hidden.
    """

    injective: bool | None
    overlap: float
    min_det: float
    min_gap: float
    witness: tuple[Point, ...]
    tolerance: float

    def __bool__(self) -> bool:
        return self.injective is True

    def __str__(self) -> str:
        points = [f"({', '.join(f'{x:.4g}' for x in point)})" for point in self.witness]
        if self.injective:
            return f"injective, with det grad y >= {self.min_det:.3g} and a least gap of {self.min_gap:.3g}"
        if len(points) == 2:
            return f"not injective: {points[0]} and {points[1]} have one image, and the overlap is {self.overlap:.3g}"
        if points:
            return f"not injective: det grad y <= 0 at {points[0]}, with a minimum of {self.min_det:.3g}"
        if self.min_det <= 0:
            return f"undecided: det grad y may vanish, as it is only known to be at least {self.min_det:.3g}"
        return f"undecided: the boundary touches itself, to within {self.tolerance:.2g}"


class _Surface:
    """The work on the boundary, which rank 0 does."""

    def __init__(self, patches: Patches) -> None:
        self.patches, self.parts = patches, winding.parts(patches)
        self.separation = Separation(patches)
        self._rounds = self.separation.rounds()
        self.hints = np.empty((0, patches.net.shape[2]))

    def next_probes(self) -> np.ndarray | None:
        suspects = next(self._rounds, None)
        if suspects is None:
            return None
        self.hints = suspects.centres if not len(self.hints) else self.hints
        return probes(suspects)

    def enclosed_probes(self) -> np.ndarray | None:
        # Surfaces that touch may also enclose each other, and their winding numbers are not to be trusted.
        suspects = winding.representatives(self.patches, self.parts)
        suspects = suspects if self.separation.doubt else winding.covered_twice(self.patches, suspects)
        return probes(suspects) if len(suspects) else None


def check(y: Deformation) -> Report:
    """See :func:`check_injectivity`."""
    comm, inverter = y.comm, Inverter(y)
    det = bound_determinant(y)
    patches = boundary_patches(y)
    surface: Any = None

    def prepare() -> None:
        nonlocal surface
        assert patches is not None
        surface = _Surface(patches)

    on_root(comm, prepare)
    witness, images = det.point[None] if det.attained <= 0 else None, None
    while witness is None and (images := on_root(comm, lambda: surface.next_probes())) is not None:
        witness = inverter.twins(images)
    enclosed = False
    if witness is None and (images := on_root(comm, lambda: surface.enclosed_probes())) is not None:
        enclosed, witness = True, inverter.twins(images, thorough=True)
    inverted = (
        comm.gather(inverted_simplices(y, det.doubtful)) if det.attained < 0 else [np.empty((0, y.dim + 1, y.dim))]
    )

    def conclude() -> Report:
        doubt, clear = surface.separation.doubt, witness is None and not enclosed
        injective = False if witness is not None else True if clear and det.lower > 0 else None
        overlap = 0.0
        if witness is not None or (enclosed and doubt == 0) or doubt > 2 * TOLERANCE * surface.patches.sizes.max():
            hints = surface.hints if len(surface.hints) or images is None else images
            overlap = defect(surface.patches, np.concatenate(inverted), hints)
        gap = least_gap(surface.patches, surface.parts, surface.separation.pairs) if clear else 0.0
        points = () if witness is None else tuple(map(tuple, witness.tolist()))
        return Report(injective, overlap, det.lower, gap, points, max(doubt, TOLERANCE * surface.patches.sizes.max()))

    return on_root(comm, conclude)


def check_injectivity(y: Any) -> Report:
    """Decide whether a deformation is injective and keeps its orientation, over whole cells and curved facets.

    Collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
    """
    deformation = Deformation(y)
    deformation.validate()
    return check(deformation)
