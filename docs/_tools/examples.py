"""A Sphinx extension that prepares the pages' kernels, brings in the notebooks, and fails on a stray warning."""

import os
import re
import shutil
import sys
from pathlib import Path

from docutils import nodes
from sphinx.util import logging

TOOLS = Path(__file__).resolve().parent
NOTEBOOKS = TOOLS.parents[1] / "notebooks"
logger = logging.getLogger(__name__)


def prepare_kernels(app):
    # A kernel is started as `python`, which must be this one.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ["PYTHONSTARTUP"] = str(TOOLS / "kernel_startup.py")
    os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
    os.environ["TQDM_DISABLE"] = "1"


def copy_notebooks(app):
    """Sphinx reads only what lies in its own folder."""
    copies = Path(app.srcdir) / "notebooks"
    shutil.rmtree(copies, ignore_errors=True)
    copies.mkdir()
    for notebook in NOTEBOOKS.glob("*.ipynb"):
        shutil.copy2(notebook, copies)


def check_that_examples_run(app, page, source):
    if page.startswith("notebooks/"):
        return
    if re.search(r"^```python$", source[0], re.MULTILINE):
        logger.warning("Write {code-cell} to run an example, or {code-block} python to only show it.", location=page)


def check_warnings(app, doctree):
    """An example warns if, and only if, its cell has the tag `warns`."""
    if app.env.docname.startswith("notebooks/"):
        return
    for cell in doctree.findall(nodes.container):
        if cell.get("nb_element") != "cell_code":
            continue
        streams = [block.astext() for block in cell.findall(nodes.literal_block) if "stderr" in block["classes"]]
        warned = [text for text in streams if "Warning: " in text]
        expected = "tag_warns" in cell["classes"]
        if warned and not expected:
            logger.warning("An example warns, and its cell has no tag `warns`:\n%s", warned[0], location=cell)
        if expected and not warned:
            logger.warning("An example with the tag `warns` gives no warning.", location=cell)


def setup(app):
    app.connect("builder-inited", prepare_kernels)
    app.connect("builder-inited", copy_notebooks)
    app.connect("source-read", check_that_examples_run)
    app.connect("doctree-read", check_warnings)
