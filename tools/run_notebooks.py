"""Run the notebooks at full size and store their outputs, or with --small, only try them."""

import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
SMALL = "--small" in sys.argv


def run(path: Path) -> str:
    notebook, began = nbformat.read(path, as_version=4), time.perf_counter()
    sources = "".join(cell.source for cell in notebook.cells)
    downloads = "jb.datasets." in sources or "JAXBEHAV_DATA" in sources
    if SMALL and downloads and not os.environ.get("JAXBEHAV_DATA"):
        return f"{path.name}: skipped, as it needs JAXBEHAV_DATA"
    NotebookClient(notebook, timeout=None, kernel_name="python3", record_timing=False).execute(
        cwd=FOLDER
    )
    if not SMALL:
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # Progress bars and warnings name paths of the machine. Results carry their notes.
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
    return f"{path.name}: ran in {time.perf_counter() - began:.0f} s"


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    if SMALL:
        os.environ["JAXBEHAV_SMALL"] = "1"
    chosen = [Path(name) for name in sys.argv[1:] if name != "--small"]
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(run, chosen or sorted(FOLDER.glob("*.ipynb"))):
            print(line, flush=True)
