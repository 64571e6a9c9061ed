"""Run the notebooks that are named, or all of them, and store their output in place."""

import sys
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parent

for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=FOLDER, timeout=3600, record_timing=False)
    nbformat.write(notebook, path)
