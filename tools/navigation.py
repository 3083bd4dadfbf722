"""Arrange the notebooks into the site's tree of pages."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatch

# Pages of the method layer that a statistician can skip. They are listed for developers.
PLUMBING = ("method/core/*", "method/registry", "method/tests/*_base", "method/policies/*_rollout")
# Each folder's title and opening, in the order of the site. A folder that is not named here
# follows its neighbours, under its own name.
FOLDERS = {
    "guides": ("Guides", "Each guide takes one task from start to finish."),
    "api": ("API reference", "Every public name, with its parameters."),
    "method": ("Method plumbing", "The types, checks and loops on which the methods stand."),
    "method/tests": ("Tests", "One page for each family of tests."),
    "method/scores": ("Scores", "The statistics from which the tests are made."),
    "method/policies": ("Policies", "The rules that choose each unit's arm."),
    "studies": ("Evidence", "Simulations of error rates and power, and measurements of speed."),
    "workflow": ("Workflow layer", "From files to verdicts, simulations, plans and experiments."),
    "surface": ("Surface layer", "Plots, reports, the explorer and the command line."),
    "surface/cli": ("Command line", ""),
}


@dataclass
class Entry:
    """An entry of the sidebar. Its page is a notebook's, or is made for it if it has an opening."""

    page: str
    title: str | None = None
    opening: str | None = None
    children: list["Entry"] = field(default_factory=list)

    def walk(self) -> Iterator["Entry"]:
        yield self
        for child in self.children:
            yield from child.walk()


def _rank(folder: str) -> tuple[int, str]:
    return list(FOLDERS).index(folder) if folder in FOLDERS else len(FOLDERS), folder


def _inside(folder: str, pages: list[str]) -> list[Entry]:
    """The entries for those `pages` that lie in `folder`: its own pages, then its folders."""
    names = [page.removeprefix(f"{folder}/") for page in pages if page.startswith(f"{folder}/")]
    rooms = {f"{folder}/{name.partition('/')[0]}" for name in names if "/" in name}
    own = [Entry(f"{folder}/{name}") for name in names if "/" not in name]
    return own + [_folder(room, pages) for room in sorted(rooms, key=_rank)]


def _folder(folder: str, pages: list[str]) -> Entry:
    name = folder.rpartition("/")[2].replace("_", " ").capitalize()
    return Entry(f"{folder}/contents", *FOLDERS.get(folder, (name, "")), _inside(folder, pages))


def tree(pages: list[str]) -> Entry:
    """The whole site. `pages` are the notebooks' paths within nbs/, without a suffix."""
    plumbing = [page for page in pages if any(fnmatch(page, pattern) for pattern in PLUMBING)]
    first, last = "method/overview", "method/bibliography"
    methods = _inside("method", [page for page in pages if page not in (*plumbing, first, last)])
    top = [
        _folder("guides", pages),
        _folder("api", pages),
        Entry(first, "Methods", children=[*methods, Entry(last)]),
        _folder("studies", pages),
    ]
    others = {page.partition("/")[0] for page in pages if "/" in page}
    others -= {"guides", "api", "method", "studies"}
    inner = [
        Entry("CONTRIBUTING"),
        *(Entry(page) for page in pages if "/" not in page and page not in ("index", "developers")),
        Entry("method/contents", *FOLDERS["method"], [Entry(page) for page in plumbing]),
        *(_folder(folder, pages) for folder in sorted(others, key=_rank)),
    ]
    return Entry("index", children=[*top, Entry("developers", "For developers", children=inner)])


def contents(entry: Entry) -> str:
    """The Markdown that hangs an entry's children below it. The front page does not show them."""
    lines = [f"{c.title} </{c.page}>" if c.title else f"/{c.page}" for c in entry.children]
    if entry.page == "index":
        return "\n".join(["```{toctree}", ":hidden:", "", "Overview <self>", *lines, "```"])
    heading = (
        "## In this section" if entry.opening is None else f"# {entry.title}\n\n{entry.opening}"
    )
    return "\n".join(
        [heading, "", "```{toctree}", ":maxdepth: 2", ":titlesonly:", "", *lines, "```"]
    )
