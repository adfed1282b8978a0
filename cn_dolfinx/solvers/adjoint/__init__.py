"""Derivatives of a solution, by the discrete adjoint method."""
