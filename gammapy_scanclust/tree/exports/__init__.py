"""What a tree hands on to Gammapy, Astropy, DS9 and LaTeX."""
