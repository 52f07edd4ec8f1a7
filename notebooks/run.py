"""Run every notebook from top to bottom. With --write, store the new output."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    # The kernel is started as `python`, which must be this one.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, kernel_name="python3", record_timing=False).execute()
        if "--write" in sys.argv:
            nbformat.write(notebook, path)
        print(f"ran {path.name}")
