"""The smooth surface that a mesh of straight cells stands for."""
