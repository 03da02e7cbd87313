"""The clustering method: arrays in, arrays out, with NumPy, numba and SciPy only."""
