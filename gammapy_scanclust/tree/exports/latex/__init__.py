"""Flares and upper limits as LaTeX tables."""
