"""Run the Python blocks of the README and of each page, in order, in a temporary folder."""

import contextlib
import io
import re
import sys
import tempfile
import types
import warnings
from pathlib import Path

import matplotlib

import simest

matplotlib.use("Agg")
DOCS = Path(__file__).resolve().parent
# A text block right after a Python block is its output.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def run(page):
    text, module = page.read_text(encoding="utf-8"), types.ModuleType("example")
    for block in BLOCK.finditer(text):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(compile("\n" * text.count("\n", 0, block.start(1)) + block[1], page, "exec"), vars(module))
        if block[2] is not None and printed.getvalue().split() != block[2].split():
            sys.exit(f"{page.name} shows output that its example no longer prints. It prints:\n{printed.getvalue()}")


if __name__ == "__main__":
    warnings.simplefilter("error", simest.SimestWarning)
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page)
        print(f"ran {page.name}")
