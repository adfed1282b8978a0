"""Decides whether a deformation is injective. It shares no numerics with the penalty, which it judges."""
