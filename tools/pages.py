"""Prepare a notebook for the site. `nbdev_docs` calls `Page` on each, as settings.ini asks."""

import ast
import json
import re
from pathlib import Path

from execnb.nbio import NbCell, mk_cell
from nbdev.process import Processor

from tools.notebooks import ROOT, module_of, relink
from tools.reference import reference

WIDGET = "application/vnd.jupyter.widget-view+json"
# A title, and perhaps the quoted line that nbdev makes the module's docstring.
_OPENING = re.compile(r"# (?P<title>.+)(?:\n+> (?P<description>.+))?")


def _only_imports(code: str) -> bool:
    return all(isinstance(node, ast.Import | ast.ImportFrom) for node in ast.parse(code).body)


def _without_scripts(data: dict) -> dict:
    """An output as Markdown if it was HTML, for which Quarto would load scripts from outside."""
    if WIDGET in data:
        return {"text/markdown": ["*Run the notebook to use this widget.*"]}
    if "text/html" in data:
        return {"text/markdown": [f"````{{=html}}\n{''.join(data['text/html'])}\n````"]}
    return data


class Page(Processor):
    """Keep a page's opening and exported code, and end a public module's with its reference."""

    def begin(self) -> None:
        self.path = Path(self.nb.path_).resolve()
        self.module = module_of(self.path)
        self.public = self.module is not None and "._" not in self.module

    def cell(self, cell: NbCell) -> None:
        if cell.cell_type == "markdown":
            cell.source = relink(cell.source, self.path, self._address)
        elif "default_exp" in cell.directives_:
            cell.source = None
        elif "export" in cell.directives_:
            self._show_export(cell)
        for output in cell.get("outputs", []):
            if "data" in output:
                output["data"] = _without_scripts(output["data"])

    def end(self) -> None:
        first = self.nb.cells[0]
        if not (opening := _OPENING.match(first.source)):
            raise ValueError(f"{self.path} must open with its title, as a heading")
        first.source = first.source[opening.end() :]
        fields = [f"{key}: {json.dumps(text)}" for key, text in opening.groupdict().items() if text]
        self.nb.cells.insert(0, mk_cell("\n".join(["---", *fields, "---"]), "raw"))
        if self.public:
            self.nb.cells.append(mk_cell(reference().module(self.module), "markdown"))

    def _show_export(self, cell: NbCell) -> None:
        if self.public:
            cell.source = None
            return
        options = "#| classes: exported\n"
        if _only_imports(cell.source):
            options += "#| code-fold: true\n#| code-summary: Imports\n"
        cell.source = options + cell.source

    def _address(self, target: Path) -> str:
        """A link's target, from the top of the site."""
        if target == ROOT / "CONTRIBUTING.md":
            return "/contributing.qmd"
        if not target.is_relative_to(ROOT / "nbs"):
            raise ValueError(f"{self.path} links to {target}, which is not on the site")
        return f"/{target.relative_to(ROOT / 'nbs').as_posix()}"
