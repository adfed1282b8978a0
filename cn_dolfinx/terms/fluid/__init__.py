"""The pressure of a fluid that spreads over the boundary until contact seals it."""
