"""What follows the selection of photons, for every instrument: checks, weights and response."""
