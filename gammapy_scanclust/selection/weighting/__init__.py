"""Photon weights, from a fit of the source, its neighbours and the background to the field."""
