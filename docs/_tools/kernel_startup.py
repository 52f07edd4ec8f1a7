"""Runs before each page's examples, so that the page shows what a script would: what it prints, and its figures."""

import warnings

import pandas
from IPython import get_ipython

get_ipython().ast_node_interactivity = "none"
pandas.set_option("display.width", 110, "display.max_columns", 20)
# The file and line of a warning would be those of a temporary file.
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"
