"""Write the API reference of a public module, and list what its docstrings leave out.

nbdev's `show_doc` drops a docstring's examples and references, spells out private type aliases,
and misses the parameters that a dataclass inherits. So the entries are written here, as Markdown.
"""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cache, cached_property

from tools.notebooks import NBS, find, module_of
from tools.signatures import annotations, lineage, members, ours, parameters, signature

Described = dict[str, tuple[str, str]]  # name: (type, description)
LISTS = ("Returns", "Yields", "Raises", "Warns")  # sections whose items are a term and its text
_ITEM = re.compile(r"^(\S[^:\n]*)(?::(.*))?((?:\n+ .*)*)", re.MULTILINE)
_DOCTEST = re.compile(r"^>>>.*(?:\n.+)*", re.MULTILINE)


def _described(section: str) -> Described:
    return {
        name.strip(" *\\"): (kind.strip(), textwrap.dedent(text).strip())
        for names, kind, text in _ITEM.findall(section)
        for name in names.split(",")
    }


def _parse(docstring: str | None) -> tuple[str, dict[str, str]]:
    """Split a numpy-style docstring into its opening and its sections, by title."""
    text = inspect.cleandoc(docstring or "")
    opening, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.MULTILINE)
    return opening.strip(), dict(zip(rest[::2], rest[1::2], strict=True))


def _section(title: str, parts: list[str]) -> str:
    return "\n\n".join([f"[{title}]{{.rubric}}", *parts]) if parts else ""


def _definition(term: str, text: str) -> str:
    return f"{term}\n:   {textwrap.indent(text, '    ').lstrip()}"


def _heading(level: int, path: str, call: str) -> str:
    """An entry's heading, which its full name links to, and how it is called."""
    name = path.rpartition(".")[2]
    heading = f"{'#' * level} `{name}` {{#{path}{' .entry' if level == 2 else ''}}}"
    return f"{heading}\n\n```python\n{call}\n```" if call else heading


def _as_in_base(value: object, inherited: object) -> bool:
    return callable(value) or isinstance(value, bool) or value == inherited


class Reference:
    """Makes entries, and gathers the gaps that it meets.

    `pages` maps each module of the package to the notebook that defines it.
    """

    def __init__(self, pages: dict[str, str]) -> None:
        self.pages = pages
        self.gaps: set[str] = set()
        facades = [importlib.import_module(name) for name in pages if "._" not in name]
        self.public = {m.__name__: {name: getattr(m, name) for name in m.__all__} for m in facades}
        self.links = {
            name: f"/{pages[module]}#{module}.{name}"
            for module, names in self.public.items()
            for name, thing in names.items()
            if not inspect.ismodule(thing)
        }

    def module(self, module: str) -> str:
        """A table of the module's names, and then the entry of each."""
        table = ["| name | what it is |", "|---|---|"]
        entries = []
        for name, thing in self.public[module].items():
            if inspect.ismodule(thing):
                held = self._prose(", ".join(f"`{key}`" for key in thing.__all__))
                table.append(f"| [`{name}`](/{self.pages[thing.__name__]}) | {held} |")
            elif ours(thing) and callable(thing):
                summary = " ".join((thing.__doc__ or "").split("\n\n")[0].split())
                table.append(f"| [`{name}`](#{module}.{name}) | {summary} |")
                entries += self._entry(f"{module}.{name}", thing)
            else:
                self.gaps.add(f"{name} is not a function or class of the package")
        return "\n\n".join(["\n".join(table), *filter(None, entries)])

    def _prose(self, text: str) -> str:
        """Docstring text as Markdown: examples are fenced, and public names become links."""

        def convert(match: re.Match[str]) -> str:
            if match[0].startswith(">>>"):
                return f"```python\n{match[0]}\n```"
            link = self.links.get(match[0].strip("`").partition(".")[0])
            return f"[{match[0]}]({link})" if link and match[1] == "`" else match[0]

        return re.sub(rf"{_DOCTEST.pattern}|(`+)[^`]+\1", convert, text, flags=re.MULTILINE)

    def _entry(self, path: str, thing: object) -> list[str]:
        name = path.rpartition(".")[2]
        source = f"Defined on [this page](/{self.pages[thing.__module__]})."
        if inspect.isclass(thing):
            return self._class(path, thing, source)
        body = self._body(name, thing.__doc__, parameters(thing), {})
        return [_heading(2, path, signature(name, thing)), body, source]

    def _body(
        self, name: str, doc: str | None, taken: list[inspect.Parameter], known: Described
    ) -> str:
        """A docstring's text. A parameter counts as documented if listed, or named in backticks."""
        if not doc:
            self.gaps.add(f"{name} has no docstring")
        opening, sections = _parse(doc)
        listed = _described(sections.pop("Parameters", ""))
        sections.pop("Attributes", None)
        items = []
        for parameter in taken:
            kind, text = (known | listed).get(parameter.name, ("", ""))
            if text:
                items.append(_definition(f"**{parameter.name}** &ensp;{kind}", self._prose(text)))
            elif f"`{parameter.name}`" not in opening + "".join(sections.values()):
                self.gaps.add(f"{name} does not document its parameter {parameter.name!r}")
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken):
            for extra in listed.keys() - {parameter.name for parameter in taken}:
                self.gaps.add(f"{name} documents a parameter {extra!r} that it does not take")
        parts = [self._prose(opening), _section("Parameters", items)]
        for title, text in sections.items():
            if title in LISTS:
                text = _ITEM.sub(self._item, text)
            parts.append(_section(title, [self._prose(text.strip())]))
        return "\n\n".join(filter(None, parts))

    @staticmethod
    def _item(match: re.Match[str]) -> str:
        term, _, text = match[0].partition("\n")
        return _definition(f"`{term}`", textwrap.dedent(text)) + "\n" if text else term

    def _class(self, path: str, kind: type, source: str) -> list[str]:
        arguments: Described = {}
        attributes: Described = {}
        for base in lineage(kind):
            sections = _parse(base.__doc__)[1]
            arguments |= _described(sections.get("Parameters", ""))
            attributes |= _described(sections.get("Attributes", ""))
        # Users do not call a class, such as a result, whose constructor takes private state.
        called = bool(arguments) or all(p.name in attributes for p in parameters(kind))
        taken = parameters(kind) if arguments else []
        # A dataclass without a docstring is given its signature as one.
        doc = None if (kind.__doc__ or "").startswith(f"{kind.__name__}(") else kind.__doc__
        exported = [thing for names in self.public.values() for thing in names.values()]
        names = members(kind)
        if base := next((base for base in kind.__mro__[1:] if base in exported), None):
            # The base's entry explains its methods and flags, so they are not repeated here.
            shared = [n for n in members(base) if not isinstance(getattr(kind, n, ""), str)]
            flags = [f"`{n}`" for n in shared if getattr(kind, n) is True]
            held = f", with {', '.join(flags)}" if flags else ""
            source = self._prose(f"A kind of `{base.__name__}`{held}. ") + source
            same = [n for n in shared if _as_in_base(getattr(kind, n), getattr(base, n))]
            names = [n for n in names if n not in same]
        # A field that is listed as a parameter is not listed again as an attribute.
        names = [n for n in names if n in attributes or n not in {p.name for p in taken}]
        methods = [n for n in names if inspect.isroutine(_unbound(kind, n))]
        held = [self._attribute(kind, n, arguments | attributes) for n in names if n not in methods]
        return [
            _heading(2, path, signature(kind.__name__, kind) if called else ""),
            self._body(kind.__name__, doc, taken, attributes | arguments),
            source,
            _section("Attributes", held),
            *(part for name in methods for part in self._method(path, kind, name)),
        ]

    def _attribute(self, kind: type, name: str, described: Described) -> str:
        value = inspect.getattr_static(kind, name, None)
        stated, text = described.get(name, ("", ""))
        hint = annotations(kind).get(name)
        if isinstance(value, property | cached_property):
            getter = value.fget if isinstance(value, property) else value.func
            hint = annotations(getter)["return"]
            text = self._body(f"{kind.__name__}.{name}", _inherited(kind, name) or text, [], {})
        else:
            if not text:
                self.gaps.add(f"{kind.__name__}.{name} is not described under Attributes")
            text = self._prose(text)
        if name not in {p.name for p in parameters(kind)} and isinstance(value, str | int | float):
            text += f" Here: “{value}”" if len(str(value)) > 40 else f" Here: `{value!r}`."
        if shape := re.search(r"shape \(.*?\)", stated):
            text += f" Of {shape[0]}."
        return _definition(f"**{name}** &ensp;`{hint}`" if hint else f"**{name}**", text)

    def _method(self, path: str, kind: type, name: str) -> Iterator[str]:
        function = _unbound(kind, name)
        on_class = isinstance(inspect.getattr_static(kind, name), classmethod | staticmethod)
        owner = kind.__name__ if on_class else kind.__name__.lower()
        yield _heading(3, f"{path}.{name}", signature(f"{owner}.{name}", function))
        yield self._body(function.__qualname__, _inherited(kind, name), parameters(function), {})


def _unbound(kind: type, name: str) -> object:
    """The function behind a method of any sort, or None for another attribute."""
    value = inspect.getattr_static(kind, name, None)
    function = getattr(value, "__func__", value)
    return function if inspect.isfunction(function) else None


def _inherited(kind: type, name: str) -> str | None:
    """A member's docstring, or that of the member that it overrides."""
    versions = [vars(base)[name] for base in lineage(kind) if name in vars(base)]
    return next((version.__doc__ for version in reversed(versions) if version.__doc__), None)


@cache
def reference() -> Reference:
    """The reference of the package as the notebooks define it."""
    modules = {path.relative_to(NBS).as_posix(): module_of(path) for path in find()}
    return Reference({module: page for page, module in modules.items() if module})
