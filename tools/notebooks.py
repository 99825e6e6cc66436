"""Execute the manual's notebooks, with charts as pictures: uv run --group docs python -m tools.notebooks"""

import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

os.environ["PLOTLY_RENDERER"] = "png"
with tempfile.TemporaryDirectory() as folder:
    for path in sorted((Path(__file__).parents[1] / "docs/notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
        nbformat.write(notebook, path)
