"""Run the notebooks and store their outputs. `--quick` runs short chains and stores nothing."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    quick, folder = "--quick" in sys.argv, Path(__file__).parent
    os.environ["SPATIALDP_QUICK"] = "1" if quick else ""
    os.environ.pop("MPLBACKEND", None)  # Any but the kernel's own would store no pictures.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    chosen = [Path(name) for name in sys.argv[1:] if name != "--quick"]
    for path in chosen or sorted(folder.glob("*.ipynb")):
        if quick and "housing" in path.name and not os.environ.get("SPATIALDP_DATA"):
            print(
                f"Skipping {path.name}: SPATIALDP_DATA is not set, and a quick run stays offline."
            )
            continue
        notebook = nbformat.read(path, 4)
        NotebookClient(
            notebook, timeout=3600, record_timing=False, resources={"metadata": {"path": folder}}
        ).execute()
        for cell in notebook.cells:
            if cell.cell_type == "code":  # What libraries log there names paths of the machine.
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        if not quick:
            nbformat.write(notebook, path)
        print(f"Ran {path.name}")
