"""How the contact of a rigid body depends on its motion.

Seen from the body, which stands still, its translation dt and its turn w move the mesh the other way. They change a
pair's offset by -(dt + w x arm), with the sign that the mesh has in it, and the offset's tangents by -w x r_,i. The
forces then turn with the body, and their arms change.
"""

import numpy as np

from cn_dolfinx.obstacles.body import MOTION, axes_of, cross_matrix, spin_matrix
from cn_dolfinx.terms.adapter import Border
from cn_dolfinx.terms.surface.assembly.pairs import ContactPairs
from cn_dolfinx.terms.surface.geometry.columns import RIGID


def in_space(vectors: np.ndarray) -> np.ndarray:
    """With three components."""
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])


class BodyPairs:
    """The pairs of one obstacle that moves rigidly. Methods are collective, and take arrays over all pairs.

    Args:
        pairs: All.
        facets: The deformed ones.
        number: Of the obstacle, from 1.
        center: About which it turns, at first.
        pose: Its present one, which ends in its motion.
    """

    def __init__(
        self, pairs: ContactPairs, facets: np.ndarray, number: int, center: np.ndarray, pose: np.ndarray
    ) -> None:
        self._pairs, self._dim, rigid = pairs, pairs.normals.shape[1], pairs.contacts.names[:, RIGID]
        self._rows = rows = np.flatnonzero(abs(rigid) == number)
        self._signs, jets = np.sign(rigid[rows])[:, None, None], in_space(pairs.jets(facets, self._dim)[rows])
        jets[:, :1] -= self._signs * (center + pose[MOTION][:3])
        changes = np.zeros((len(rows), self._dim, 3, 6))
        changes[:, 0, :, :3], changes[..., 3:] = -self._signs * np.eye(3), cross_matrix(jets)
        self._spins = np.eye(6)
        self._spins[3:, 3:] = spin_matrix(pose[MOTION][3:])
        self._spins = self._spins[:, axes_of(self._dim)]
        self._changes = changes[:, :, : self._dim]

    def offsets(self, change: np.ndarray) -> np.ndarray:
        """Their change with one of the freedoms. Local."""
        offsets = np.zeros(self._pairs.normals.shape)
        offsets[self._rows] = self._changes[:, 0] @ (self._spins @ change)
        return offsets

    def jets(self, change: np.ndarray) -> np.ndarray:
        """Likewise that of all of q."""
        jets = np.zeros((len(self._pairs.normals), self._dim**2))
        jets[self._rows] = (self._changes @ (self._spins @ change)).reshape(-1, self._dim**2)
        return jets

    def by_motion(self, by_q: np.ndarray) -> np.ndarray:
        """From derivatives by each pair's q, this rank's part of those by a translation and a small turn in space."""
        return np.einsum("pk,pkj->j", by_q[self._rows], self._changes.reshape(-1, self._dim**2, 6))

    def forces(self, loads: np.ndarray) -> np.ndarray:
        """What forces on the pairs add to the residual of the freedoms."""
        return self._pairs.comm.allreduce(-np.einsum("pk,pkj->j", loads[self._rows], self._changes[:, 0])) @ self._spins

    def border(self, matrices: np.ndarray, loads: np.ndarray | None) -> Border:
        """From the matrix of each pair, in its offset alone or in all of q, and the forces that turn, if any do."""
        dim, own, size = self._dim, matrices[self._rows], matrices.shape[1]
        changes = self._changes.reshape(len(own), dim * dim, 6)[:, :size]
        columns, rows = own @ changes, own.mT @ changes
        corner = np.einsum("pki,pkj->ij", changes, columns)
        if loads is not None:
            turned = cross_matrix(in_space(loads[self._rows]))[:, :dim]
            columns[:, :dim, 3:] += turned
            rows[:, :dim, 3:] += turned
            more = np.einsum("pki,pkj->ij", changes[:, :dim], turned)
            corner[:3, 3:] += more[:3]
            corner[3:, :3] += more[:3].T
            # Its skew part is the net moment, which the load balances.
            corner[3:, 3:] += (more[3:] + more[3:].T) / 2
        corner = self._spins.T @ self._pairs.comm.allreduce(corner) @ self._spins
        return Border(self._at_dofs(columns @ self._spins), self._at_dofs(rows @ self._spins).T, corner)

    def _at_dofs(self, forces: np.ndarray) -> np.ndarray:
        spread = np.zeros((forces.shape[2], len(self._pairs.normals), forces.shape[1]))
        spread[:, self._rows] = np.moveaxis(forces, 2, 0)
        return np.column_stack([self._pairs.dof_forces(each) for each in spread])
