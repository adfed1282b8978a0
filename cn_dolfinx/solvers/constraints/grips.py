"""Facets that are tied to a rigid body follow u = t + A (x - center), where A + I is the body's rotation. Local."""

import numpy as np
from scipy.spatial.transform import Rotation

from cn_dolfinx.obstacles.body import RigidBody, axes_of, cross_matrix, spin_matrix

_STEP = 1e-5  # radians, for a central difference of the derivative


def affine(body: RigidBody, values: np.ndarray) -> np.ndarray:
    """t and the entries of A, for values of the body's freedoms."""
    motion, dim = body.motion(values), body.dim
    return np.append(motion[:dim], (Rotation.from_rotvec(motion[3:]).as_matrix() - np.eye(3))[:dim, :dim])


def affine_derivative(body: RigidBody, values: np.ndarray) -> np.ndarray:
    """The matrix of those by the freedoms."""
    rotation, dim = body.motion(values)[3:], body.dim
    turns = cross_matrix(spin_matrix(rotation).T) @ Rotation.from_rotvec(rotation).as_matrix()
    derivative = np.zeros((dim + dim**2, 6))
    derivative[:dim, :dim], derivative[dim:, 3:] = np.eye(dim), turns[:, :dim, :dim].reshape(3, -1).T
    return derivative[:, axes_of(dim)]


def turning_stiffness(body: RigidBody, values: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """The second derivative of ``forces @ affine``, by which the arms of the facets' forces turn."""
    changes = [
        affine_derivative(body, values + each) - affine_derivative(body, values - each)
        for each in _STEP * np.eye(len(values))
    ]
    return forces @ np.array(changes) / (2 * _STEP)
