"""Run notebooks and store their outputs, without anything that differs from run to run."""

import argparse
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

from tools.notebooks import GUIDES, NBS, directives, find, read


def execute(notebook: nbformat.NotebookNode, folder: Path, kernel: str = "python3") -> None:
    """Run a notebook's cells in `folder`, all but those marked `eval: false`."""
    for cell in notebook.cells:
        skip = directives(cell).get("eval") == "false"
        cell.metadata = {"tags": ["skip-execution"] if skip else []}
    NotebookClient(
        notebook,
        kernel_name=kernel,
        coalesce_streams=True,
        store_widget_state=False,
        resources={"metadata": {"path": str(folder)}},
    ).execute()


def refresh(path: Path) -> None:
    """Run one notebook, a guide in an empty folder. If a cell fails, the file is left as it was."""
    notebook = read(path)
    with tempfile.TemporaryDirectory() as empty:
        execute(notebook, Path(empty) if path.resolve().parent == GUIDES else path.parent)

    notebook.metadata = {"kernelspec": notebook.metadata["kernelspec"]}
    for cell in notebook.cells:
        cell.metadata = {}
        for part in (cell, *cell.get("outputs", [])):
            if "execution_count" in part:
                part.execution_count = None
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=[NBS], help="notebooks or folders")
    for given in parser.parse_args().paths:
        if not given.exists():
            parser.error(f"{given} does not exist")
        for path in find(given) if given.is_dir() else [given]:
            print(f"Running {path.parent.name}/{path.name}", flush=True)
            try:
                refresh(path)
            except CellExecutionError as error:
                sys.exit(f"{error}\n{path.name} failed and was left as it was.")


if __name__ == "__main__":
    main()
