"""Find notebooks, and read them as the README shows them."""

import re
from collections.abc import Callable
from pathlib import Path
from urllib.parse import unquote

import nbformat
from nbformat import NotebookNode

ROOT = Path(__file__).resolve().parents[1]
NBS = ROOT / "nbs"
GUIDES = NBS / "guides"

_DIRECTIVE = re.compile(r"^# ?\| *([\w-]+):? *(.*)\n?", re.MULTILINE)
# Code and maths come first, so that something like `f[i](x)` is not taken for a link.
_LINK = re.compile(
    r"(`+).+?\1|\$\$.+?\$\$|(?<![\\\w])\$(?!\s)[^$\n]+(?<!\s)\$(?!\d)"
    r"|\]\((?![a-z]+:|#)(?P<file>[^)\s#]+)(?P<anchor>#[^)\s]*)?\)",
    re.DOTALL,
)


def find(folder: Path = NBS) -> list[Path]:
    """Every notebook under `folder`, in reading order."""
    return sorted(p for p in folder.rglob("*.ipynb") if ".ipynb_checkpoints" not in p.parts)


def read(path: Path) -> NotebookNode:
    return nbformat.read(path, as_version=4)


def directives(cell: NotebookNode) -> dict[str, str]:
    """A cell's `#|` lines: `#| echo: false` gives {"echo": "false"}."""
    return {name: value.strip().lower() for name, value in _DIRECTIVE.findall(cell.source)}


def module_of(path: Path) -> str | None:
    """The module that a notebook exports, if any."""
    for cell in read(path).cells:
        if name := directives(cell).get("default_exp"):
            return f"demoexp.{name}".removesuffix(".__init__")
    return None


def shown_cells(path: Path) -> list[NotebookNode]:
    """The cells that a reader sees, without directives, tagged `remove-input` if so marked."""
    cells = []
    for cell in read(path).cells:
        marks = directives(cell)
        cell.source = _DIRECTIVE.sub("", cell.source).strip("\n")
        if "hide" in marks or marks.get("include") == "false" or not cell.source:
            continue
        cell.metadata = {"tags": ["remove-input"] if marks.get("echo") == "false" else []}
        if marks.get("output") == "false":
            cell.outputs = []
        cells.append(cell)
    return cells


def relink(markdown: str, source: Path, address: Callable[[Path], str]) -> str:
    """Point each relative link of the notebook `source` at `address(target)`."""

    def replace(match: re.Match[str]) -> str:
        if not match["file"]:
            return match[0]
        target = (source.parent / unquote(match["file"])).resolve()
        return f"]({address(target)}{match['anchor'] or ''})"

    return _LINK.sub(replace, markdown)
