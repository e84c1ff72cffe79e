"""Run the notebooks, or those whose numbers are given. With --store, keep their new outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

numbers = "".join(filter(str.isdigit, sys.argv[1:])) or "0-9"
for path in sorted((Path(__file__).parents[1] / "notebooks").glob(f"[{numbers}]*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Libraries' warnings name files on the machine that ran them.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
