"""Ranks, logging, compilation and limits."""
