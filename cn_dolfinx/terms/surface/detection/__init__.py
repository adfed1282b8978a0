"""Which places are in contact, and how far a step may go."""
