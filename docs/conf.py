"""Sphinx settings for the manual."""

import reachsec

project = "reachsec"
author = "the reachsec contributors"
copyright = f"2026, {author}"
release = reachsec.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
myst_heading_anchors = 2
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px"}
