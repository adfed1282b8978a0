"""The parts of a mixed space, as spaces of their own."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem


def leaves(V: fem.FunctionSpace, start: int = 0) -> Iterator[tuple[int, fem.FunctionSpace]]:
    """The sub-spaces that are not mixed, each after the number of its first component. A plain space is its own."""
    if not V.ufl_element().is_mixed:
        yield start, V
        return
    for k in range(V.num_sub_spaces):
        yield from leaves(part := V.sub(k), start)
        start += part.value_size


def collapsed(V: fem.FunctionSpace) -> tuple[fem.FunctionSpace, np.ndarray | None]:
    """A space of its own, and for a sub-space the place of each local dof in the parent. Collective."""
    if not len(V.component()):
        return V, None
    space, (places,) = V.collapse()
    return space, np.asarray(places, dtype=np.int32)
