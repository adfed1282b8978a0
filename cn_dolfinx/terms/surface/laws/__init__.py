"""The normal law, the law of friction, and the choice of their parameters."""
