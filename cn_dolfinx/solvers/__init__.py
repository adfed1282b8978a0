"""Minimisation of a local energy plus nonlocal terms."""
