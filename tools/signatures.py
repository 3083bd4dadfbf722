"""Signatures and members as a user should read them, taken from the package's source."""

import ast
import inspect
import textwrap
from functools import cache

from tools.notebooks import ROOT

WIDTH = 90  # characters that fit on a line of the site


def ours(thing: object) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "demoexp"


def lineage(kind: type) -> list[type]:
    """A class and its bases within the package, the most general first."""
    return [base for base in reversed(kind.__mro__) if ours(base)]


@cache
def _definition(thing: object) -> ast.stmt:
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


@cache
def _aliases() -> dict[str, str]:
    """The package's type aliases, such as Floats, which mean nothing to a user."""
    aliases = {}
    for path in (ROOT / "demoexp").rglob("*.py"):
        for node in ast.parse(path.read_bytes()).body:
            match node:
                case (
                    ast.Assign(targets=[ast.Name(name)], value=ast.Subscript() | ast.BinOp())
                    | ast.AnnAssign(target=ast.Name(name), annotation=ast.Name("TypeAlias"))
                ):
                    aliases[name] = ast.unparse(node.value)
    return aliases


class _Plain(ast.NodeTransformer):
    """Rids an annotation of quotes, module prefixes and private aliases."""

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        quoted = isinstance(node.value, str)
        return self.visit(ast.parse(node.value, mode="eval").body) if quoted else node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        alias = _aliases().get(node.id)
        return self.visit(ast.Constant(alias)) if alias else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return ast.Name(node.attr)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        outer = ast.unparse(node.value)
        if outer in ("ClassVar", "Final", "InitVar"):
            return self.visit(node.slice)
        return node if outer == "Literal" else self.generic_visit(node)


def _readable(annotation: ast.expr) -> str:
    return ast.unparse(_Plain().visit(ast.Constant(ast.unparse(annotation))))


def annotations(thing: object) -> dict[str, str]:
    """The annotations of a function, or of a class's fields and constructor."""
    if inspect.isclass(thing):
        found = {}
        for base in lineage(thing):
            for node in _definition(base).body:
                if isinstance(node, ast.AnnAssign):
                    found[node.target.id] = _readable(node.annotation)
                elif getattr(node, "name", "") == "__init__":
                    found |= annotations(base.__init__)
        found.pop("return", None)
        return found
    node = _definition(inspect.unwrap(thing))
    written = {a.arg: a.annotation for a in ast.walk(node.args) if isinstance(a, ast.arg)}
    return {name: _readable(a) for name, a in (written | {"return": node.returns}).items() if a}


def parameters(thing: object) -> list[inspect.Parameter]:
    if inspect.isclass(thing) and not inspect.isfunction(thing.__init__):
        return []
    found = inspect.signature(thing).parameters.values()
    return [parameter for parameter in found if parameter.name not in ("self", "cls")]


class _Text(str):
    """Text that a signature prints without quotes."""

    __repr__ = str.__str__


def signature(name: str, thing: object) -> str:
    """How `thing` is called under this name, with a line for each parameter if one is too short."""
    types = {key: _Text(annotation) for key, annotation in annotations(thing).items()}
    shown = []
    for parameter in parameters(thing):
        if parameter.default is not parameter.empty and repr(parameter.default).startswith("<"):
            parameter = parameter.replace(default=_Text("..."))
        shown.append(parameter.replace(annotation=types.get(parameter.name, parameter.empty)))
    returns = types.get("return", inspect.Signature.empty)
    call = name + str(inspect.Signature(shown, return_annotation=returns))
    if len(call) <= WIDTH:
        return call
    lines = [str(parameter) for parameter in shown]
    kinds = [parameter.kind for parameter in shown]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        lines.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    arrow = f" -> {returns}" if "return" in types else ""
    return "\n".join([f"{name}(", *(f"    {line}," for line in lines), f"){arrow}"])


def members(kind: type) -> list[str]:
    """The public attributes and methods of a class, inherited ones included."""
    names = []
    for base in lineage(kind):
        assigned = [
            node.attr
            for node in ast.walk(_definition(base))
            if isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and ast.unparse(node.value) == "self"
        ]
        names += [*inspect.get_annotations(base), *assigned, *vars(base)]
    return [name for name in dict.fromkeys(names) if not name.startswith("_")]
