"""Function spaces: the BFS element, interpolation and boundary conditions."""
