"""The unknown functions of a problem, as one array of owned dofs."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.embedding import Embedding
from cn_dolfinx.spaces.nodes import dof_sizes
from cn_dolfinx.spaces.parts import leaves


class Unknowns:
    """On each rank, the owned dofs of one function follow those of the last, as in DOLFINx's block matrices.

    Attributes:
        sizes: The numbers of owned and of all dofs.
        starts: The first dof of each function.
    """

    def __init__(self, functions: Sequence[fem.Function]) -> None:
        self.functions, self.comm = list(functions), functions[0].function_space.mesh.comm
        owned, total = np.transpose([dof_sizes(each.function_space) for each in functions])
        self.sizes, self.starts = (int(owned.sum()), int(total.sum())), np.cumsum([0, *owned])

    def values(self) -> np.ndarray:
        """A copy."""
        return np.concatenate([each.x.array[:n] for each, n in zip(self.functions, np.diff(self.starts), strict=True)])

    def assign(self, dofs: np.ndarray) -> None:
        """Set the functions. Collective."""
        for function, start, stop in zip(self.functions, self.starts, self.starts[1:], strict=False):
            function.x.array[: stop - start] = dofs[start:stop]
            function.x.scatter_forward()

    def index(self, y: Deformation) -> int | None:
        """The number of the function that holds y, if any does. Collective."""
        found = self.comm.allreduce(np.array([not y.is_held_by(each) for each in self.functions], dtype=int)) == 0
        return int(found.argmax()) if found.any() else None

    def embedding(self, index: int) -> Embedding:
        """Of one function."""
        places = np.arange(*self.starts[index : index + 2]) if len(self.functions) > 1 else None
        return Embedding(self.comm, self.sizes[0], places)

    def fields(self) -> list[np.ndarray]:
        """The owned dofs of each function, or of each part of a mixed one."""
        fields = []
        for function, start, stop in zip(self.functions, self.starts, self.starts[1:], strict=False):
            for _, space in leaves(function.function_space):
                dofs = np.unique(space.dofmap.list) if len(space.component()) else np.arange(stop - start)
                fields.append(start + dofs[dofs < stop - start])
        return fields
