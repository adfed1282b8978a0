"""Solves with the Jacobian, and with its transpose."""
