"""What the site says holds together. These need no built site."""

import doctest
import importlib
import inspect
import re

import pytest

from demoexp._surface.report.references import REFERENCES, cited
from tools.notebooks import NBS, ROOT, find, module_of, read, relink
from tools.reference import reference

PAGES = {path.relative_to(NBS).with_suffix("").as_posix(): path for path in find()}
FACADES = [importlib.import_module(name) for name in map(module_of, find(NBS / "api")) if name]
PUBLIC = {
    name: thing
    for module in FACADES
    for name in module.__all__
    if not inspect.ismodule(thing := getattr(module, name))
}
EXAMPLES = {
    test.name: test
    for name, thing in PUBLIC.items()
    for test in doctest.DocTestFinder().find(thing, name, globs={})
    if test.examples
}
NAME = r"(?:O')?[A-Z][^\W\d]+(?:-[A-Z]\w+)?"
CITATION = re.compile(
    rf"(?:{NAME},? (?:and )?)*{NAME}(?:'s| and others| et al\.)?(?: \(|, )(?:19|20)\d\d[);]"
)


@pytest.fixture(scope="module")
def cells():
    return {page: read(path).cells for page, path in PAGES.items()}


def test_every_page_opens_with_its_title(cells):
    assert not [page for page in PAGES if not cells[page][0].source.startswith("# ")]


def test_every_link_has_a_target(cells):
    broken = []
    for page, path in PAGES.items():
        for cell in cells[page]:
            if cell.cell_type == "markdown":
                relink(
                    cell.source, path, lambda t, p=page: t.exists() or broken.append((p, t.name))
                )
    assert not broken, "\n".join(map(str, broken))


def test_contributing_names_only_paths_that_exist():
    text = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    paths = re.findall(r"[`=]((?:nbs|tests|tools|studies)/[\w./]*)`", text)
    assert len(paths) > 10 and not [path for path in paths if not (ROOT / path).exists()]


def test_the_bibliography_holds_what_is_cited_and_no_more(cells):
    pages = [page for page in PAGES if not page.endswith("_references")]
    text = " ".join(" ".join(cell.source for page in pages for cell in cells[page]).split())
    text = re.sub(r'" f?"', "", text)  # a string that goes on in the next line
    text = text.replace("Richardson and Suhas Vijaykumar", "")  # the paper, cited in full
    assert not {citation for citation in CITATION.findall(text) if not cited(citation)}
    uncited = sorted(set(REFERENCES) - set(cited(text)))
    assert not uncited
    shown = cells["method/bibliography"][-1].outputs[0].data["text/markdown"]
    assert shown.replace("**", "").split("\n\n") == list(REFERENCES), "run `make outputs`"


def test_the_api_reference_has_no_gaps():
    for module in FACADES:
        reference().module(module.__name__)
    assert not reference().gaps, "\n".join(sorted(reference().gaps))


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_in_a_docstring_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(EXAMPLES[name]).failed
