"""Run the notebooks, or those whose numbers are given. With --store, keep their new outputs."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

numbers = "".join(filter(str.isdigit, sys.argv[1:])) or "0-9"
beside = Path(__file__).resolve().parents[2] / "shared"
data = Path(os.environ.setdefault("COSREG_SHARED", str(beside)))
for path in sorted((Path(__file__).parents[1] / "notebooks").glob(f"[{numbers}]*.ipynb")):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    if (needed := notebook.metadata.get("needs")) and not (data / needed).exists():
        print(f"  skipped, as there is no {data / needed}")
        continue
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Libraries' warnings name files on the machine that ran them.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
