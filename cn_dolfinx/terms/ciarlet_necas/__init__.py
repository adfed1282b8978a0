"""The penalty. Data flows one way: dofs, points, pairs, sums, dofs."""
