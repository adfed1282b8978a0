"""Curved facets, their distances, and how those change with the nodes."""
