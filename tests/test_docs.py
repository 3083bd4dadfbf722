"""The built site. Every page is read as a file, and a sample is opened in a browser.

`make docs` builds the site and then runs these.
"""

import importlib
import inspect
import re
import threading
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect, sync_playwright

from tools.notebooks import NBS, ROOT, directives, find, module_of, read

pytestmark = pytest.mark.site

SITE = ROOT / "_docs"
PAGES = {path.relative_to(NBS).with_suffix(".html").as_posix(): path for path in find()}
MODULES = {page: module_of(path) for page, path in PAGES.items() if page.startswith("api/")}
FACADES = {page: module for page, module in MODULES.items() if module}
TOP = ["Overview", "Guides", "Reference", "Methods", "Evidence", "For developers"]
# The front page, and the largest page of each part of the site.
SAMPLE = ["index.html"] + [
    max((page for page in PAGES if page.startswith(part)), key=lambda p: PAGES[p].stat().st_size)
    for part in ("guides", "method", "studies", "workflow")
]
SAMPLE += ["api/00_demoexp.html", "method/overview.html"]

every_page = pytest.mark.parametrize("page", [*PAGES, "contributing.html"])


@cache
def parsed(file):
    assert file.exists(), f"{file} is missing: run `make docs`"
    return BeautifulSoup(file.read_bytes(), "html.parser")


@cache
def anchors(file):
    return {tag["id"] for tag in parsed(file).find_all(id=True)}


def article(page):
    return parsed(SITE / page).main


def prose(page):
    """A page's text, outside code and formulas."""
    texts = article(page).find_all(string=True)
    skipped = ["math", "code", "pre", "style", "script"]
    return "".join(text for text in texts if not text.find_parent(skipped))


def target(page, address):
    """The file that an address on a page leads to."""
    path = unquote(urlsplit(address).path)
    return ((SITE / page).parent / path).resolve() if path else SITE / page


def is_outside(address):
    return bool(urlsplit(address).netloc)


@every_page
def test_links_lead_somewhere(page):
    addresses = {link["href"] for link in parsed(SITE / page).select("a[href]")}
    for address in (address for address in addresses if not is_outside(address)):
        file = target(page, address)
        assert file.is_file() and file.suffix == ".html", address
        if fragment := unquote(urlsplit(address).fragment):
            assert fragment in anchors(file), address


@every_page
def test_loads_only_the_sites_own_files(page):
    whole = parsed(SITE / page)
    addresses = [tag["src"] for tag in whole.find_all(src=True)]
    addresses += [tag["href"] for tag in whole.select("link[href]")]
    for address in (address for address in addresses if not address.startswith("data:")):
        assert not is_outside(address) and target(page, address).is_file(), address


def test_no_style_sheet_loads_from_outside():
    sheets = list(SITE.rglob("*.css"))
    outside = re.compile(r"(?:url\(|@import)\s*['\"]?(?:https?:)?//")
    assert sheets and not [s for s in sheets if outside.search(s.read_text(encoding="utf-8"))]


@every_page
def test_markup_is_typeset(page):
    # Pandoc leaves a formula that it cannot read as text, in a span.
    assert not [span.get_text() for span in article(page).select("span.math") if not span.math]
    assert not re.findall(r"\\[a-z]{2,}.*|^:::.*|\|-+:?\|.*", prose(page), re.MULTILINE)
    years = [item for item in article(page).select("ol[start]") if int(item["start"]) > 20]
    assert not years, "a line that starts with a number became a list"


@pytest.mark.parametrize("page", PAGES)
def test_the_opening_and_exported_code_are_shown_and_hidden_code_is_not(page):
    text = article(page).get_text()
    assert not re.search(r"^# ?\|", text, re.MULTILINE), "a directive shows"
    cells = read(PAGES[page]).cells
    opening = re.sub(r"```\w+|\$.*?\$|\]\(.*?\)", " ", cells[0].source, flags=re.DOTALL)
    assert not [word for word in re.findall(r"[a-z]{5,}", opening) if word not in text]

    lines = {"hidden": [], "exported": [], "other": []}
    for cell in cells:
        marks = directives(cell)
        code = [line.strip() for line in cell.source.splitlines() if not line.startswith("#")]
        if "hide" in marks or marks.get("echo") == "false":
            lines["hidden"] += code
        elif "export" in marks:
            lines["exported"] += code
        else:
            lines["other"] += code
        lines["other"] += [str(output) for output in cell.get("outputs", [])]
    shown = "\n".join(lines["exported"] + lines["other"])
    secrets = [line for line in lines["hidden"] if len(line) > 30 and line not in shown]
    if page not in FACADES:
        assert not [line for line in secrets if line in text]
        assert not [line for line in lines["exported"] if line not in text]


def test_navigation_reaches_every_page():
    entries = parsed(SITE / "index.html").select(".navbar-nav > li")
    assert [entry.a.get_text(strip=True) for entry in entries] == TOP
    reached = {SITE / "index.html"}
    for entry in entries:
        first = entry.select_one("a[href$='.html']")["href"]
        links = parsed(target("index.html", first)).select("#quarto-sidebar a[href]")
        reached |= {target(first, link["href"]) for link in links}
    assert not {SITE / page for page in PAGES} - reached


@pytest.mark.parametrize("name", ["demoexp.analyze", "demoexp.tests.Winner"])
def test_an_entry_shows_notes_references_and_examples(name):
    page = next(page for page, module in FACADES.items() if module == name.rpartition(".")[0])
    rubrics = {rubric.get_text() for rubric in article(page).find(id=name).select(".rubric")}
    assert {"Parameters", "Notes", "References", "Examples"} <= rubrics


@pytest.mark.parametrize("page", FACADES)
def test_every_public_name_has_an_entry(page):
    module = importlib.import_module(FACADES[page])
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            continue
        entry = article(page).find(id=f"{module.__name__}.{name}")
        terms = {term.get_text() for term in entry.select("dt strong, h3")}
        calls = {entry: thing}
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            bases = [base for base in thing.__mro__[1:] if base in vars(module).values()]
            for member in [*dir(thing), *getattr(thing, "__dataclass_fields__", ())]:
                if not member.startswith("_") and not any(hasattr(b, member) for b in bases):
                    assert member in terms, f"{name}.{member}"
                    calls[entry.find(id=f"{entry['id']}.{member}")] = getattr(thing, member, None)
        for section, value in calls.items():
            if inspect.isroutine(value) and callable(value):
                taken = inspect.signature(value).parameters.keys() - {"self"}
                assert taken <= set(re.findall(r"\w+", section.pre.get_text())), section["id"]
    assert not re.search(r"\b_(method|workflow|surface)\b", article(page).get_text())


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture(scope="module")
def address():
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
    tab = browser.new_page(base_url=address)
    faults = []

    def refuse(route):
        faults.append(f"outside request: {route.request.url}")
        route.abort()

    tab.route(lambda url: not url.startswith(address), refuse)
    tab.on("response", lambda r: r.status < 400 or faults.append(f"{r.status}: {r.url}"))
    tab.on("pageerror", lambda error: faults.append(str(error)))
    yield tab
    tab.close()
    assert not faults


@pytest.mark.parametrize("page", SAMPLE)
def test_a_page_fits_a_desk_and_a_phone(tab, page):
    for width in (1280, 400):
        tab.set_viewport_size({"width": width, "height": 800})
        tab.goto(page)
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert tab.evaluate("document.documentElement.scrollWidth") <= width, "it is too wide"


def test_a_fraction_is_stacked(tab):
    tab.goto(next(page for page in PAGES if article(page).select("math[display=block] mfrac")))
    parts = tab.locator("math[display=block] mfrac").first.locator("> *").all()
    above, below = (part.bounding_box() for part in parts)
    assert above["y"] + above["height"] <= below["y"]


def test_search_finds_a_page(tab):
    tab.goto("index.html")
    tab.locator("#quarto-search button").click()
    tab.locator("input.aa-Input").fill("betting")
    tab.locator(".aa-Panel a[href*='_betting']").first.click()
    expect(tab.locator("main h1").first).to_contain_text("betting")
