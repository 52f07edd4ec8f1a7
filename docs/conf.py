import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import simest

sys.path.insert(0, str(Path(__file__).parent / "_tools"))

project = "simest"
release = simest.__version__
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx-mathjax-offline",
    "sphinxcontrib.bibtex",
    "api_links",
    "citations",
    "examples",
]
exclude_patterns = ["_build", "_templates", "tables"]
templates_path = ["_templates"]

myst_enable_extensions = ["deflist", "dollarmath"]
myst_dmath_allow_space = False  # "$5 and $10" is no formula
myst_dmath_allow_digits = False
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_excludepatterns = ["*.ipynb"]  # `make notebooks` runs those
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_show_tb = True
nb_merge_streams = True

autodoc_typehints = "none"
autodoc_preserve_defaults = True
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
# numpydoc would link these to the sites of Python and NumPy, which takes a network.
numpydoc_xref_aliases = {word: word for word in DEFAULT_LINKS}
numpydoc_xref_ignore = {"optional", "or", "of", "them"}
default_role = "py:obj"

bibtex_bibfiles = ["bibliography.bib"]
bibtex_reference_style = "author_year_round"

html_theme = "furo"
html_title = "simest"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
