"""One Newton method, for energies and residuals."""
