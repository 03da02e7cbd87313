"""Sphinx settings. The build needs no network, so it has no intersphinx."""

from gammapy_scanclust import __version__

project = "gammapy_scanclust"
author = "The gammapy_scanclust developers"
copyright = f"2026, {author}"
release = __version__

extensions = ["sphinx.ext.autodoc", "numpydoc"]
default_role = "obj"
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme = "pydata_sphinx_theme"
html_theme_options = {"header_links_before_dropdown": 4}
