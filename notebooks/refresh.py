"""Run the notebooks, all or those named, and keep their outputs: python notebooks/refresh.py"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

FOLDER = Path(__file__).resolve().parent
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


def executed(path):
    """The notebook with new outputs, from this checkout's code, run in an empty folder."""
    notebook = nbformat.read(path, as_version=4)
    search = os.pathsep.join(filter(None, [str(FOLDER.parent), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": search, "TQDM_DISABLE": "1"}
    environment.pop("MPLBACKEND", None)  # it would keep the pictures out of the notebook
    with tempfile.TemporaryDirectory() as folder:
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            config=Config(KernelManager=Config(sockets)),
            timeout=300,
            record_timing=False,
            coalesce_streams=True,
        )
        return client.execute(cwd=folder, env=environment)


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        nbformat.write(executed(path), path)
        print(f"refreshed {Path(path).name}", flush=True)
