"""The energies of the paper."""
