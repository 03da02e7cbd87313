"""``python -m gammapy_scanclust``: the ``scanclust`` command."""

from .cli import main

main()
