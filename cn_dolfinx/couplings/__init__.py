"""Ties, rollers and periodic cells, as linear relations between dofs."""
