"""The admissible dofs, u = T û + g.

Dirichlet data fix some dofs, which g holds. Ties, rollers and periods make others, the slaves, depend on the rest.
"""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.solvers.constraints.bounds import Bounds
from cn_dolfinx.solvers.constraints.linkage import Linkage
from cn_dolfinx.solvers.linear.matrices import split, with_whole_diagonal
from cn_dolfinx.spaces.embedding import Embedding

_ROUND_OFF = 1e-12  # of the greatest dof, by which the slaves of a solution may be off


class Constraints:
    """Those of one increment. Arrays hold owned dofs. A step is stored as T û, and forces as T' f. Collective.

    Args:
        fixed: The dofs whose values are given; by default none.
        targets: Those values.
        bounds: On the other dofs. A dof that is pressed against one counts as fixed, from :meth:`hold` on.
        linkage: If there are slaves, or unknowns that belong to no function.
        rest: The dofs of the undeformed body, from which the slaves' relations count.
    """

    def __init__(
        self,
        fixed: np.ndarray | None = None,
        targets: np.ndarray | float = 0.0,
        bounds: Bounds | None = None,
        linkage: Linkage | None = None,
        rest: np.ndarray | float = 0.0,
    ) -> None:
        self._given = self._fixed = np.empty(0, dtype=np.int64) if fixed is None else fixed
        self._targets, self.bounds, self.linkage, self._rest = targets, bounds, linkage, rest

    @property
    def are_plain(self) -> bool:
        """Whether they are Dirichlet data alone."""
        return self.bounds is None and self.linkage is None

    @property
    def turns(self) -> bool:
        """Whether T changes with the rotation of a rigid body."""
        return self.linkage is not None and bool(self.linkage.bodies)

    def masked(self, values: np.ndarray) -> np.ndarray:
        """Keep the entries of û alone, and return them."""
        values[self._fixed] = 0
        if self.linkage is not None:
            values[self.linkage.slaves] = 0
        return values

    def passed_on(self, forces: np.ndarray) -> np.ndarray:
        """Move the slaves' forces to the dofs that they depend on, fixed ones too, and return them."""
        return forces if self.linkage is None else self.linkage.pass_on(forces)

    def project(self, forces: np.ndarray) -> np.ndarray:
        """Replace forces by T' f, and return them."""
        return self.masked(self.passed_on(forces))

    def admissible(self, step: np.ndarray) -> np.ndarray:
        """Replace a step by T û, and return it."""
        step = self.masked(step)
        return step if self.linkage is None else self.linkage.follow(step)

    def remaining(self, dofs: np.ndarray) -> np.ndarray:
        """The step that brings in the data."""
        step = np.zeros_like(dofs)
        step[self._given] = self._targets - dofs[self._given]
        if self.linkage is None:
            return step
        misfits = self._linked(dofs.copy()) - dofs
        largest = self.linkage.largest(dofs)
        return self.linkage.follow(step) + misfits * (self.linkage.largest(misfits) > _ROUND_OFF * largest)

    def _linked(self, dofs: np.ndarray) -> np.ndarray:
        if (linkage := self.linkage) is not None:
            rest = np.broadcast_to(self._rest, dofs.shape)
            dofs[linkage.slaves] = rest[linkage.slaves] + linkage.slave_values(dofs - rest)
        return dofs

    def imposed(self, dofs: np.ndarray) -> np.ndarray:
        """With exactly the given values."""
        dofs[self._given] = self._targets
        return self._linked(dofs)

    def clipped(self, dofs: np.ndarray) -> np.ndarray:
        """The nearest dofs within the bounds, or else :meth:`retracted` ones."""
        return self.retracted(dofs) if self.bounds is None else self.bounds.clipped(dofs)

    def retracted(self, dofs: np.ndarray) -> np.ndarray:
        """With the grips of rigid bodies back on the arcs that a straight step leaves."""
        return self._linked(dofs) if self.turns else dofs

    def hold(self, dofs: np.ndarray, forces: np.ndarray | None, largest: float = 0.0) -> bool:
        """Fix the dofs that forces press against their bounds, or with None no such dofs. Tells if that is new."""
        last, self._fixed = self._fixed, self._given
        if self.bounds is not None and forces is not None:
            self._fixed = np.union1d(self._given, self.bounds.held(dofs, forces, largest))
        return not np.array_equal(last, self._fixed)

    def linked(self, matrix: PETSc.Mat, has_diagonal: bool = True) -> PETSc.Mat:
        """T' A T as a new matrix, by default with all of its diagonal. A may lack the unknowns of no function."""
        assert self.linkage is not None
        # Only the few entries in the slaves' rows and columns need the product, which costs ten times a copy.
        product, part = split(matrix, self.linkage.slave_numbers, self.linkage.sizes)
        self.mask(product)
        made = [part]
        if has_slaves := part.getInfo()["nz_used"] > 0:
            rows = self.linkage.matrix(self.masked(np.ones(self.linkage.size)) > 0, matrix.getBlockSize())
            made += [rows, part := part.ptap(rows)]
        if has_diagonal:
            made.append(part := with_whole_diagonal(part))
        if has_slaves or has_diagonal:
            product.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        for item in made:
            item.destroy()
        return product

    def mask(self, matrix: PETSc.Mat) -> None:
        """Clear the rows and columns of the fixed dofs. Without a linkage, that makes a matrix T' A T."""
        mask = matrix.createVecLeft()
        mask.set(1.0)
        mask.array[self._fixed] = 0
        matrix.diagonalScale(mask, mask)
        mask.destroy()

    def supports(self, part: Embedding) -> np.ndarray:
        """The dofs of a part that Dirichlet conditions fix."""
        return part.own(self._given)
