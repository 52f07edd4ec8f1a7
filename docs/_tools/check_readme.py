"""Run the README's example, and compare what it prints with what the README shows."""

import contextlib
import io
import re
import sys
import warnings
from pathlib import Path

import simest

README = Path(__file__).resolve().parents[2] / "README.md"
EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n\n```text\n(?P<shown>.*?)^```", re.DOTALL | re.MULTILINE)

if __name__ == "__main__":
    warnings.simplefilter("error", simest.SimestWarning)
    example = EXAMPLE.search(README.read_text(encoding="utf-8"))
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed):
        exec(example["code"], {"__name__": "example"})
    if printed.getvalue().split() != example["shown"].split():
        sys.exit(f"The README shows output that its example no longer prints. It prints:\n{printed.getvalue()}")
