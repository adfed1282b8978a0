"""Solves with the Jacobian."""
