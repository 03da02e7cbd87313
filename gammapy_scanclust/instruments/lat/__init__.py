"""Fermi-LAT: photon files, spacecraft files and CALDB."""
