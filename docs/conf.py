"""Build the manual with `sphinx-build -W docs docs/_build`. It needs no network."""

from importlib import metadata

project = "pymc-hybrid"
release = metadata.version(project)

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebook is shown with its stored output. The tests run it, on both generations of PyMC.
nb_execution_mode = "off"

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give the types in words.
napoleon_google_docstring = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = project
html_show_copyright = False
