"""Sharp contact. Data flows one way: dofs, facets, neighbours, contacts, forces, dofs."""
