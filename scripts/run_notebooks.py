"""Run the notebooks of examples/ in a real kernel: python -m scripts.run_notebooks [NAME ...].

A notebook fails if it raises or warns, if it shows no figure, or if it was stored with outputs.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

EXAMPLES = Path(__file__).parents[1] / "examples"


def outputs(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    """What all its cells show."""
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def run(path: Path, keep: Path | None) -> None:
    """Run one notebook in an empty folder, and check what it shows."""
    notebook = nbformat.read(path, as_version=4)
    if outputs(notebook):
        sys.exit(f"{path.name} is stored with outputs; clear them.")
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder)
    if keep:
        nbformat.write(notebook, keep / path.name)
    for output in outputs(notebook):
        if "Warning" in output.get("text", ""):
            sys.exit(f"{path.name} warns:\n{output.text}")
    if not any("image/png" in output.get("data", ()) for output in outputs(notebook)):
        sys.exit(f"{path.name} shows no figure.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only notebooks whose names start with these")
    parser.add_argument("--keep", type=Path, help="a folder for the notebooks with their outputs")
    options = parser.parse_args()
    for path in sorted(EXAMPLES.glob("*.ipynb")):
        if path.name.startswith(tuple(options.names or [""])):
            run(path, options.keep)
            print(f"{path.name} ran.", flush=True)


if __name__ == "__main__":
    main()
