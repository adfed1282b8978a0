"""Forces, the consistent tangent, and output fields."""
