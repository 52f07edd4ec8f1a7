"""A Sphinx extension that links the public names in a page's `code` to the reference, and checks that it has all."""

import functools
import re
from collections import Counter

from docutils import nodes
from sphinx import addnodes
from sphinx.util import logging

import simest

MODULES = ("estimation", "models", "auxiliary", "draws", "inference", "montecarlo", "exceptions")
# What the pages call the objects whose methods they name.
VARIABLES = {"results": "simest.Results", "estimator": "simest.SMM", "mc": "simest.montecarlo"}
# On these pages, as in some notebooks, `results` are those of a study.
ABOUT_STUDIES = ("studies", "variance-reduction")
RETURNED = (
    *("Results", "Summary", "ContrastTest", "Identification", "Check", "HypothesisTest", "ConfidenceSet"),
    *("Table", "Robustness", "Validation", "PolicyCurve", "Posterior"),
    *("StudyResults", "MeasureTable", "PaperTable", "ResponseSurface", "Estimate"),
)
NAME_OR_CALL = re.compile(r"(?P<name>[A-Za-z_][\w.]*)(\(.*\))?")
logger = logging.getLogger(__name__)


def public_names():
    """The shortest path of every public class and function."""
    paths = []
    for module in MODULES:
        for name in getattr(simest, module).__all__:
            if name in simest.__all__:
                paths.append(f"simest.{name}")
            else:
                paths.append(f"simest.{module}.{name}")
    return paths


@functools.cache
def class_paths():
    """Classes by their bare names. A bare lower-case word, such as `mean`, need not be the function."""
    paths = public_names()
    uses = Counter(path.rpartition(".")[2] for path in paths)
    by_name = {path.rpartition(".")[2]: path for path in paths}
    return {name: path for name, path in by_name.items() if name[0].isupper() and uses[name] == 1}


def link_names(app, doctree):
    if app.env.docname.startswith("api/"):
        return
    known = {**class_paths(), **VARIABLES, "simest": "simest", "inference": "simest.inference"}
    if app.env.docname in ABOUT_STUDIES or app.env.docname.startswith("notebooks/"):
        del known["results"]
    for code in list(doctree.findall(nodes.literal)):
        found = NAME_OR_CALL.fullmatch(code.astext())
        if found is None or isinstance(code.parent, nodes.reference | nodes.title | addnodes.pending_xref):
            continue
        first, dot, rest = found["name"].partition(".")
        if first not in known or not (rest or first[0].isupper()):
            continue
        link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=known[first] + dot + rest)
        code.replace_self(link)
        link += code


def link_across_modules(app, env, node, text):
    """A docstring names the classes of other modules without their paths."""
    if node.get("refdomain") != "py":
        return None
    first, dot, rest = node["reftarget"].partition(".")
    path = class_paths().get(first)
    if path is None:
        return None
    return env.domains["py"].resolve_xref(env, node.get("refdoc"), app.builder, "obj", path + dot + rest, node, text)


def hide_private_constructors(app, kind, path, target, options, signature, returned):
    """Users get these objects from the library, and never build them."""
    if kind == "class" and path.rpartition(".")[2] in RETURNED:
        return "", None
    return None


def check_reference(app, env):
    documented = env.domains["py"].objects
    for path in public_names():
        if path not in documented:
            logger.warning("%s is public, but not in the reference.", path, location="reference")


def setup(app):
    app.connect("autodoc-process-signature", hide_private_constructors)
    app.connect("doctree-read", link_names)
    app.connect("missing-reference", link_across_modules)
    app.connect("env-check-consistency", check_reference)
