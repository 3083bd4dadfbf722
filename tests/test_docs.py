"""The built site, as a reader's browser shows it. `make docs` builds it and then runs these."""

import importlib
import inspect
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect, sync_playwright

from tools.notebooks import NBS, ROOT, directives, find, module_of, read

pytestmark = pytest.mark.site

SITE = ROOT / "_docs"
PAGES = {path.relative_to(NBS).with_suffix(".html").as_posix(): path for path in find()}
FACADES = {page: module_of(path) for page, path in PAGES.items() if page.startswith("api/")}


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture(scope="module")
def address():
    assert (SITE / "index.html").exists(), "run `make docs`"
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=SITE)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def tab(browser, address):
    """A tab whose test fails if it asks for anything from outside, or for something missing."""
    tab, faults = browser.new_page(base_url=address), []

    def refuse(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    tab.route(lambda url: not url.startswith(address), refuse)
    tab.on("response", lambda r: r.status < 400 or faults.append(f"{r.status}: {r.url}"))
    tab.on("pageerror", lambda error: faults.append(str(error)))
    yield tab
    tab.close()
    assert not faults


def article(page):
    return BeautifulSoup((SITE / page).read_bytes(), "html.parser").article


@pytest.mark.parametrize("page", PAGES)
def test_page_renders(tab, page):
    tab.goto(page)
    formulas = tab.locator("article .math").count()
    if formulas:
        tab.evaluate("MathJax.startup.promise")
        assert tab.locator("article .math:has(mjx-container)").count() == formulas
        # MathJax shows an unknown command in red.
        assert not tab.locator("mjx-merror, mjx-mtext[style*='color: red']").count()
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    for width in (1280, 400):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width, (
            "something is too wide"
        )


def test_maths_is_typeset(tab):
    tab.goto("method/multiplicity/00_boundaries.html")
    expect(tab.locator("article mjx-container[display=true]").first).to_be_visible()


def test_no_formula_is_left_as_text():
    for page in PAGES:
        body = article(page)
        for part in body.select(".math, .cell, code, pre"):
            part.extract()
        assert not re.findall(r"\\[a-z]{2,}.*", body.get_text()), page


def test_no_table_is_left_as_text():
    for page in PAGES:
        assert not [p for p in article(page).select("p") if p.get_text().count(" | ") > 3], page
    choosing = next(page for page in PAGES if page.endswith("_choosing.html"))
    assert any("0.0" in table.get_text() for table in article(choosing).select("table"))


def test_search_finds_a_page(tab):
    tab.goto("index.html")
    tab.get_by_placeholder("Search").fill("betting")
    tab.keyboard.press("Enter")
    tab.locator("#search-results a[href*='_betting']").first.click()
    expect(tab.locator("article h1")).to_contain_text("betting")


def test_navigation_reaches_every_page(tab):
    tab.goto("index.html")
    shown = tab.locator(".sidebar-tree a:visible").all_text_contents()
    assert shown == ["Overview", "Guides", "API reference", "Methods", "Evidence", "For developers"]
    links = {link.get_attribute("href") for link in tab.locator(".sidebar-tree a").all()}
    assert links >= PAGES.keys() - {"index.html"}


def test_hidden_code_is_absent_and_exported_code_is_shown():
    checked = {"hidden": 0, "exported": 0}
    for page in PAGES.keys() - FACADES.keys():
        text = article(page).get_text()
        assert not re.search(r"^# ?\|", text, re.MULTILINE), f"{page} shows a directive"
        lines = {"hidden": [], "exported": [], "other": []}
        for cell in read(PAGES[page]).cells:
            marks = directives(cell)
            hidden = "hide" in marks or marks.get("echo") == "false"
            kind = "hidden" if hidden else "exported" if "export" in marks else "other"
            code = [line.strip() for line in cell.source.splitlines() if not line.startswith("#")]
            lines[kind] += code
            lines["other"] += [str(output) for output in cell.get("outputs", [])]
        shown = "\n".join(lines["exported"] + lines["other"])
        secrets = [line for line in lines["hidden"] if len(line) > 30 and line not in shown]
        assert not [line for line in secrets if line in text], page
        assert not [line for line in lines["exported"] if line not in text], page
        checked["hidden"] += len(secrets)
        checked["exported"] += len(lines["exported"])
    assert all(checked.values())


@pytest.mark.parametrize("name", ["demoexp.analyze", "demoexp.tests.Winner"])
def test_an_entry_shows_notes_references_and_examples(name):
    page = next(page for page, module in FACADES.items() if module == name.rpartition(".")[0])
    entry = article(page).find(id=name).find_next_sibling("dd")
    assert {"Notes", "References", "Examples"} <= {p.get_text() for p in entry.select(".rubric")}


@pytest.mark.parametrize("page", FACADES)
def test_every_public_name_has_an_entry(page):
    module, body = importlib.import_module(FACADES[page]), article(page)
    entries = {entry["id"]: entry.get_text() for entry in body.select("dt.sig[id]")}
    for name in module.__all__:
        thing, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(thing):
            continue
        wanted = {path: thing}
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            names = [*dir(thing), *getattr(thing, "__dataclass_fields__", ())]
            bases = [base for base in thing.__mro__[1:] if base in vars(module).values()]
            names = [n for n in names if not any(hasattr(base, n) for base in bases)]
            wanted |= {f"{path}.{n}": getattr(thing, n, None) for n in names if n[0] != "_"}
        for key, value in wanted.items():
            assert key in entries
            if inspect.isroutine(value) and callable(value):
                taken = inspect.signature(value).parameters.keys() - {"self"}
                assert taken <= set(re.findall(r"\w+", entries[key])), key
    assert not re.search(r"\b_(method|workflow|surface)\b", body.get_text())
