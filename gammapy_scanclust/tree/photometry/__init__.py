"""Fluxes and photon indices of any interval, from plain counts or from weights."""
