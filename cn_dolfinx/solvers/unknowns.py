"""The unknown functions of a problem, as one array of owned dofs."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem

from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.embedding import Embedding
from cn_dolfinx.spaces.freedoms import Freedoms
from cn_dolfinx.spaces.nodes import dof_sizes
from cn_dolfinx.spaces.parts import leaves


class Unknowns:
    """On each rank, the owned dofs of one function follow those of the last, as in DOLFINx's block matrices.

    Freedoms, which belong to no function, are lengths here. They follow on the last rank, and fill whole nodes.

    Attributes:
        sizes: The numbers of owned and of all dofs.
        starts: The first dof of each function.
        tail: The owned dofs of the freedoms, and ``tail_size`` their number on the last rank.
    """

    def __init__(self, functions: Sequence[fem.Function], freedoms: Sequence[Freedoms] = ()) -> None:
        self.functions, self.comm = list(functions), functions[0].function_space.mesh.comm
        owned, total = np.transpose([dof_sizes(each.function_space) for each in functions])
        self.starts, self.freedoms, self._first = np.cumsum([0, *owned]), list(freedoms), int(total.sum())
        dim, self._last = functions[0].function_space.mesh.geometry.dim, self.comm.size - 1
        self._ends = np.cumsum([0, *map(len, freedoms)])
        self.tail_size = dim * math.ceil(self._ends[-1] / dim)
        self.tail = self.starts[-1] + np.arange(self.tail_size * (self.comm.rank == self._last))
        self.sizes = int(self.starts[-1]) + len(self.tail), self._first + self.tail_size

    def values(self) -> np.ndarray:
        """A copy."""
        owned = [each.x.array[:n] for each, n in zip(self.functions, np.diff(self.starts), strict=True)]
        return np.concatenate([*owned, self._in_tail({each: each.values * each.lengths for each in self.freedoms})])

    def assign(self, dofs: np.ndarray) -> None:
        """Set the functions and the freedoms. Collective."""
        for function, start, stop in zip(self.functions, self.starts, self.starts[1:], strict=False):
            function.x.array[: stop - start] = dofs[start:stop]
            function.x.scatter_forward()
        for each in self.freedoms:
            # The way to a length and back must change no digit, by which a state would seem to be a new one.
            lengths = self.comm.bcast(dofs[self.tail], root=self._last)[self.offsets(each)]
            each.values = np.where(lengths == each.values * each.lengths, each.values, lengths / each.lengths)

    def offsets(self, freedoms: Freedoms) -> np.ndarray:
        """Their places in the tail."""
        return self._ends[self.freedoms.index(freedoms)] + np.arange(len(freedoms))

    def numbers(self, freedoms: Freedoms) -> np.ndarray:
        """Their global dofs."""
        return self._first + self.offsets(freedoms)

    def of(self, freedoms: Freedoms, dofs: np.ndarray) -> np.ndarray:
        """Their entries of some dofs, over their lengths, on all ranks. Collective."""
        return self.comm.bcast(dofs[self.tail], root=self._last)[self.offsets(freedoms)] / freedoms.lengths

    def _in_tail(self, entries: Mapping[Freedoms, np.ndarray]) -> np.ndarray:
        tail = np.zeros(self.tail_size)
        for freedoms, values in entries.items():
            tail[self.offsets(freedoms)] = values
        return tail[: len(self.tail)]

    def spread(self, entries: Mapping[Freedoms, np.ndarray]) -> np.ndarray:
        """Owned dofs that are 0 but for these entries."""
        return np.append(np.zeros(self.starts[-1]), self._in_tail(entries))

    def given_freedoms(self) -> tuple[np.ndarray, np.ndarray]:
        """The owned dofs of the tail that are not free, and their present targets."""
        is_given = self._in_tail({each: each.is_free for each in self.freedoms}) == 0
        targets = self._in_tail({each: np.nan_to_num(each.targets()) * each.lengths for each in self.freedoms})
        return self.tail[is_given], targets[is_given]

    def index(self, y: Deformation) -> int | None:
        """The number of the function that holds y, if any does. Collective."""
        found = self.comm.allreduce(np.array([not y.is_held_by(each) for each in self.functions], dtype=int)) == 0
        return int(found.argmax()) if found.any() else None

    def embedding(self, index: int) -> Embedding:
        """Of one function."""
        places = np.arange(*self.starts[index : index + 2]) if len(self.functions) > 1 or self.tail_size else None
        return Embedding(self.comm, self.sizes[0], places)

    def fields(self) -> list[np.ndarray]:
        """The owned dofs of each function, or of each part of a mixed one."""
        fields = []
        for function, start, stop in zip(self.functions, self.starts, self.starts[1:], strict=False):
            for _, space in leaves(function.function_space):
                dofs = np.unique(space.dofmap.list) if len(space.component()) else np.arange(stop - start)
                fields.append(start + dofs[dofs < stop - start])
        return fields
