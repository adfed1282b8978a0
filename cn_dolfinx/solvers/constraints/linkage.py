"""The dofs that ties, rollers and periods make depend on others.

All ranks hold the relations, in *columns* of their own: the dofs of the displacement that occur in any, then the
unknowns that belong to no function, and last t and A of each grip.
"""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cn_dolfinx.core.log import written
from cn_dolfinx.solvers.constraints import grips
from cn_dolfinx.solvers.constraints.elimination import eliminate
from cn_dolfinx.solvers.unknowns import Unknowns
from cn_dolfinx.spaces.constraint import Constraint, Relations
from cn_dolfinx.spaces.embedding import Embedding

_CONTRADICTION = 1e-2  # of the greatest datum
_INTERPOLATED = 0.25  # likewise, between the nodes of an unlike mesh; two linear facets miss a parabola by as much
_RESISTED = 1e-6  # the share of a shift that a support must stop, to hold it
_REGULAR = 1e-12  # gives relations that repeat each other a unique multiplier


class Linkage:
    """Methods are collective, and take owned dofs.

    Args:
        constraints: The user's.
        unknowns: With their freedoms.
        part: The place of the displacement among them.
        fixed: The dofs whose values are given.
        is_held: Whether Dirichlet conditions hold each axis somewhere.

    Attributes:
        slaves: The owned dofs that depend on others.
        slave_numbers: The global numbers of those of all ranks.
        size: The number of all owned dofs, and ``sizes`` that with the number on all ranks.
        bodies: The rigid ones that have a grip.
    """

    def __init__(
        self, constraints: Sequence[Constraint], unknowns: Unknowns, part: Embedding, fixed: np.ndarray,
        is_held: np.ndarray,
    ) -> None:  # fmt: skip
        self._unknowns, self._comm, self._dim, self.fixed = unknowns, unknowns.comm, len(is_held), fixed
        self.bodies = list(dict.fromkeys(each.body for each in constraints if each.body is not None))
        self._sets = [(each, each.relations) for each in constraints] + _anchors(constraints, is_held)
        sizes = self._comm.allgather(len(part.places))
        first, self._total = sum(sizes[: self._comm.rank]), sum(sizes)
        used = np.unique(np.concatenate([np.empty(0, int), *(each.matrix.indices for _, each in self._sets)]))
        self._dofs = used[used < self._total]
        is_own, tail = (self._dofs >= first) & (self._dofs < first + len(part.places)), unknowns.tail
        self._real = len(self._dofs) + unknowns.tail_size
        self._own = np.append(np.flatnonzero(is_own), len(self._dofs) + np.arange(len(tail)))
        self._places = np.append(part.places[self._dofs[is_own] - first], tail)
        self._size = self._real + len(self.bodies) * (self._dim + self._dim**2)
        self._start = self._comm.scan(unknowns.sizes[0]) - unknowns.sizes[0]
        self._numbers = self._gathered(self._start + np.arange(unknowns.sizes[0]))
        self._is_fixed = self._gathered(np.isin(np.arange(unknowns.sizes[0]), fixed).astype(int)) > 0
        parts = [self._in_columns(*each) for each in self._sets]
        self._rows = csr_array(vstack([csr_array((0, self._size)), *(rows for rows, _ in parts)]))
        self._is_kept = np.append(self._is_fixed, np.ones(self._size - self._real, dtype=bool))
        self._solved = eliminate(self._rows, np.concatenate([self._dofs[:0], *(p for _, p in parts)]), self._is_kept)
        self.slaves = self._places[np.isin(self._own, self._solved.slaves)]
        self.slave_numbers = self._numbers[self._solved.slaves]
        self.sizes, self.size = unknowns.sizes, unknowns.sizes[0]
        self._known: tuple[np.ndarray, csr_array] | None = None

    def _in_columns(self, constraint: Constraint, relations: Relations) -> tuple[csr_array, np.ndarray]:
        """The rows and their pivots."""
        own, factors = np.empty(0, dtype=int), np.empty(0)
        if constraint.body is not None:
            own, factors = self._virtual(constraint.body), np.ones(self._dim + self._dim**2)
        elif (freedoms := constraint.freedoms) is not None:
            own, factors = len(self._dofs) + self._unknowns.offsets(freedoms), 1 / freedoms.lengths
        given, columns = (
            np.append(self._dofs, self._total + np.arange(len(own))),
            np.append(np.arange(len(self._dofs)), own),
        )
        entries = relations.matrix.tocoo()
        places = np.searchsorted(given, entries.col)
        values = entries.data * np.append(np.ones(len(self._dofs)), factors)[places]
        rows = csr_array((values, (entries.row, columns[places])), (entries.shape[0], self._size))
        # A row among the freedoms alone has no size yet.
        sizes, wholes = abs(rows[:, : len(self._dofs)]).sum(axis=1), abs(rows).sum(axis=1)
        rows = diags_array(1 / np.where((sizes > 0) | (wholes == 0), 1, wholes)) @ rows
        return rows, columns[np.searchsorted(given, relations.pivots)]

    def _virtual(self, body: object) -> np.ndarray:
        count = self._dim + self._dim**2
        return self._real + count * self.bodies.index(body) + np.arange(count)

    def _gathered(self, owned: np.ndarray) -> np.ndarray:
        """The values of the real columns."""
        values = np.zeros(self._real, dtype=owned.dtype)
        values[self._own] = owned[self._places]
        return self._comm.allreduce(values)

    def _put(self, values: np.ndarray, owned: np.ndarray) -> np.ndarray:
        owned[self._places] = values[self._own]
        return owned

    def _motions(self, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each grip, the columns of its body, and the motion that values of the real columns give it."""
        places = [len(self._dofs) + self._unknowns.offsets(body.freedoms) for body in self.bodies]
        return [(own, values[own] / body.freedoms.lengths) for own, body in zip(places, self.bodies, strict=True)]

    def _all_columns(self, values: np.ndarray) -> np.ndarray:
        motions = zip(self.bodies, self._motions(values), strict=True)
        return np.concatenate([values, *(grips.affine(body, motion) for body, (_, motion) in motions)])

    def _derivative(self) -> csr_array:
        """Of all columns by the real ones, at the present motions."""
        blocks = [eye_array(self._real)]
        for body in self.bodies:
            block = np.zeros((len(self._virtual(body)), self._real))
            columns = len(self._dofs) + self._unknowns.offsets(body.freedoms)
            block[:, columns] = grips.affine_derivative(body, body.freedoms.values) / body.freedoms.lengths
            blocks.append(csr_array(block))
        return csr_array(vstack(blocks))

    def _weights(self) -> csr_array:
        """The derivative of the slaves by the real columns."""
        motions = np.concatenate([np.empty(0), *(body.freedoms.values for body in self.bodies)])
        if self._known is None or not np.array_equal(motions, self._known[0]):
            self._known = motions, self._solved.weights @ self._derivative()
        return self._known[1]

    def largest(self, values: np.ndarray) -> float:
        """The greatest size among the dofs that occur in a relation."""
        return float(abs(self._gathered(values)).max(initial=0))

    def follow(self, step: np.ndarray) -> np.ndarray:
        """Give the slaves of a step the change that the other dofs ask for, and return it."""
        values = self._gathered(step)
        values[self._solved.slaves] = self._weights() @ values
        return self._put(values, step)

    def pass_on(self, forces: np.ndarray) -> np.ndarray:
        """The transpose: move the slaves' forces to the other dofs, and return them."""
        values, slaves = self._gathered(forces), self._solved.slaves
        values += values[slaves] @ self._weights()
        values[slaves] = 0
        return self._put(values, forces)

    def slave_values(self, displacements: np.ndarray) -> np.ndarray:
        """Those of the owned slaves that the other dofs ask for, after any rotation."""
        values = self._gathered(displacements)
        values[self._solved.slaves] = self._solved.weights @ self._all_columns(values)
        return self._put(values, displacements.copy())[self.slaves]

    def matrix(self, is_free: np.ndarray, block: int) -> PETSc.Mat:
        """T, as a new matrix. Its columns are 0 but for the free dofs."""
        weights, places = self._weights().tocoo(), np.full(self._real, self.size)
        places[self._own] = self._places
        slaves, own = places[self._solved.slaves[weights.row]], np.flatnonzero(is_free)
        kept = (slaves < self.size) & ~self._is_fixed[weights.col]
        where = np.append(own, slaves[kept]), np.append(self._start + own, self._numbers[weights.col[kept]])
        local = csr_array((np.append(np.ones(len(own)), weights.data[kept]), where), self.sizes)
        entries = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        return PETSc.Mat().createAIJ((self.sizes, self.sizes), bsize=block, csr=entries, comm=self._comm)

    def require_consistent(self, displacements: np.ndarray, largest: float) -> None:
        """Raise unless the fixed dofs of these, and the free motions of the bodies, obey the relations among them."""
        left, values = self._solved.left, self._all_columns(self._gathered(displacements))
        misfits = abs(left @ np.where(self._is_kept, values, 0)) / max(largest, 1e-300)
        entries = left[:, : len(self._dofs)].tocoo()
        rows = np.unique([entries.row, self._dofs[entries.col] // self._dim], axis=1)[0]
        misfits[np.bincount(rows, minlength=len(misfits)) > 2] *= _CONTRADICTION / _INTERPOLATED
        free = np.zeros(self._real)
        free[len(self._dofs) :] = ~self._is_fixed[len(self._dofs) :]
        misfits += abs(left @ diags_array(1.0 * self._is_kept) @ self._derivative()) @ free
        if misfits.max(initial=0) > _CONTRADICTION:
            row = self._solved.rows[misfits.argmax()]
            names = [type(constraint).__name__ for constraint, each in self._sets for _ in each.pivots]
            place = np.concatenate([each.places for _, each in self._sets])[row]
            raise ValueError(
                f"Near x = {written(place)}, the {names[row]} contradicts the Dirichlet data or another constraint. "
                "Give them values that agree where they meet, or keep them apart."
            )

    def reaction_weights(self, constraint: Constraint) -> np.ndarray:
        """The matrix ``(owned dofs, dim)`` from the residual to a constraint's resultant, through the multipliers."""
        is_free, weights = ~self._is_kept, np.zeros((self._size, self._dim))
        rows, owned = self._rows[:, is_free], np.zeros((self.size, self._dim))
        resultants = np.concatenate([each.resultants * (owner is constraint) for owner, each in self._sets])
        weights[is_free] = rows.T @ splu((rows @ rows.T + _REGULAR * eye_array(rows.shape[0])).tocsc()).solve(
            resultants
        )
        return self._put(weights, owned)

    def turning_stiffness(self, forces: np.ndarray) -> list[np.ndarray]:
        """See :func:`grips.turning_stiffness`, for each body, from the residual of all dofs."""
        passed = self._gathered(forces)[self._solved.slaves] @ self._solved.weights
        return [
            grips.turning_stiffness(body, body.freedoms.values, passed[self._virtual(body)]) for body in self.bodies
        ]

    def gauges(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows ``(tail, owned dofs)`` that read the motion of the grips' bodies from a rigid motion of the mesh."""
        count, weights = len(self._dofs), self._weights()
        bodies = np.concatenate([self._dofs[:0], *(self._unknowns.offsets(each.freedoms) for each in self.bodies)])
        rows, inverse = np.zeros((len(bodies), self._real)), np.linalg.pinv(weights[:, count + bodies].toarray())
        rows[:, :count] = -(inverse @ weights)[:, :count]
        rows[:, self._solved.slaves] = inverse
        owned = np.zeros((len(bodies), self._unknowns.sizes[0]))
        owned[:, self._places] = rows[:, self._own]
        return bodies, owned

    def joined(self, labels: np.ndarray, count: int) -> np.ndarray:
        """New numbers for parts, given that of each owned dof, which are equal for parts that the relations join."""
        of_columns = np.full(self._size, -1)
        of_columns[: len(self._dofs)] = self._gathered(labels)[: len(self._dofs)]
        for number, body in enumerate(self.bodies):
            of_columns[self._virtual(body)] = count + number
        entries, first = self._rows.tocoo(), count + len(self.bodies)
        is_part, size = of_columns[entries.col] >= 0, first + entries.shape[0]
        links = of_columns[entries.col[is_part]], first + entries.row[is_part]
        parts = connected_components(coo_array((np.ones(len(links[0])), links), (size, size)), directed=False)[1]
        return np.unique(parts[:count], return_inverse=True)[1]


def _anchors(constraints: Sequence[Constraint], is_held: np.ndarray) -> list[tuple[Constraint, Relations]]:
    """Those along which no Dirichlet condition and no other constraint resists a shift."""
    dim, resisted = len(is_held), [np.diag(1.0 * is_held)]
    for each in constraints:
        entries = each.relations.matrix.tocoo()
        is_dof = entries.col < entries.shape[1] - (0 if each.freedoms is None else len(each.freedoms))
        shifted = coo_array(
            (entries.data[is_dof], (entries.row[is_dof], entries.col[is_dof] % dim)), (entries.shape[0], dim)
        )
        is_still = np.ones(dim) if each.body is None else ~each.body.freedoms.is_free[:dim]
        resisted.append(shifted.toarray() * is_still)
    chosen = []
    for each in constraints:
        if (anchors := each.anchors) is not None:
            rows = np.flatnonzero(abs(np.concatenate(resisted) @ anchors.resultants.T).max(axis=0) < _RESISTED)
            chosen.append((each, Relations(*(column[rows] for column in anchors))))
    return chosen
