"""The record of a run: what it was asked and what it found, and the metadata written from that."""
