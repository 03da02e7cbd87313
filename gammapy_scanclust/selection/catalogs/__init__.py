"""Source catalogues: finding a source by name or place, and what a run takes from its entry."""
