"""Central differences of a contact term."""

from mpi4py import MPI

import numpy as np


def differences(body, step=1e-8):
    """The errors of the gradient and the Hessian along a random direction, and the norm of the Hessian's product."""
    contact, start = body.contact, body.u.x.array.copy()
    gradient, hessian = contact.gradient(), contact.hessian()
    direction, product = hessian.createVecs()
    direction.array[:] = np.random.default_rng(MPI.COMM_WORLD.rank).normal(size=len(direction.array))
    hessian.mult(direction, product)
    energies, gradients, owned = [], [], len(direction.array)
    for sign in (1, -1):
        body.u.x.array[:owned] = start[:owned] + sign * step * direction.array
        energies.append(contact.energy())
        gradients.append(contact.gradient())
    slope = (energies[0] - energies[1]) / (2 * step) / gradient.dot(direction)
    size = product.norm()
    return abs(slope - 1), ((gradients[0] - gradients[1]) / (2 * step) - product).norm() / size, size
