"""Source catalogues in any form: their names, positions, sizes and spectra."""
