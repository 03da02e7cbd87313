"""The search for events that have weights: the twin of each step of the plain search."""
