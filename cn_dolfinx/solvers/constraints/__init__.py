"""The dofs that are free."""
