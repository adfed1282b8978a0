"""What the check finds between the body and one obstacle."""

from dataclasses import dataclass

import numpy as np

from cn_dolfinx.injectivity.patches import TOLERANCE, Patches


@dataclass(frozen=True)
class Clash:
    """The body against one obstacle. The arrays are of a rank's own patches, and the rest is the same on all ranks.

    Attributes:
        meeting: A mask of the patches that are not proved apart from it.
        depths: For each patch, the depth of its overlap; 0 if there is none beyond the tolerance.
        gap: The least distance between the two; 0 if they meet.
        depth: The greatest of all depths.
        witness: If they overlap, the reference position of a point of the body in the obstacle.
        hidden: The depth of an overlap that may remain where the work ran out.
    """

    meeting: np.ndarray
    depths: np.ndarray
    gap: float
    depth: float = 0.0
    witness: np.ndarray | None = None
    hidden: float = 0.0


def touching_depths(patches: Patches, clearance: float) -> np.ndarray:
    """For each patch, the greatest depth that counts as touching."""
    return np.maximum(TOLERANCE * patches.sizes, 2 * clearance)
