"""Rigid obstacles as plain geometry, for the contact term, the check and the pictures."""
