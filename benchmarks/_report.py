"""What the benchmarks share: options, and Markdown tables that the docs include."""

import argparse
from pathlib import Path

TABLES = Path(__file__).resolve().parent.parent / "docs" / "tables"


def options(doc, reps=None, parts=None):
    """Parse the common command line. `parts` are names that can be run on their own."""
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--reps", type=int, default=reps, help="replications")
    parser.add_argument("--jobs", type=int, default=2, help="worker processes")
    parser.add_argument("--write", action="store_true", help="replace the tables in docs/tables")
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    return parser.parse_args()


def report(name, rows, write):
    """Print rows (dicts with the same keys) as a Markdown table, and store it if asked."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
    print(f"\n{name}\n\n{text}", flush=True)
    if write:
        TABLES.mkdir(exist_ok=True)
        (TABLES / f"{name}.md").write_text(text, encoding="utf-8")
