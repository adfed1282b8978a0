"""Meshes: building, reading and measuring them."""
