"""Imports point down the layers and their rooms, and only the facades make a name public."""

import ast
import importlib
import inspect
import pkgutil
import subprocess
import sys
from importlib.util import resolve_name

import pytest

import demoexp
from demoexp._method.registry import TESTS
from tools.notebooks import NBS, ROOT, find, module_of

FACADES = {"tests", "policies", "boundaries", "scenarios"}
# Within a layer, a room may import only those before it.
ROOMS = {
    "_method": [
        "core",
        "schedule",
        "multiplicity",
        "scores",
        "adjustment",
        "estimation",
        "stages",
        "tests",
        "policies",
        "registry",
    ],
    "_workflow": [
        "output",
        "reading",
        "design",
        "records",
        "diagnostics",
        "analysis",
        "live",
        "simulation",
        "planning",
        "analyze",
    ],
    "_surface": ["plots", "report", "explorer", "paper", "cli"],
}
LAYERS = list(ROOMS)
# A named tuple's are public. The last is argparse's, which has no other way to take -1e-3.
NOT_OURS = {"_replace", "_asdict", "_fields", "_negative_number_matcher"}
DISPLAY = {"matplotlib", "ipywidgets", "IPython"}
DEVELOPMENT = {"nbdev", "fastcore", "pytest", "tools"}
# The standard library's ways to reach a file, a terminal or the network.
OUTSIDE = {
    "csv", "glob", "gzip", "http", "io", "logging", "os", "pathlib", "pickle", "shutil", "socket",
    "sqlite3", "subprocess", "tempfile", "urllib", "zipfile",
}  # fmt: skip


def sources(layer):
    paths = sorted((ROOT / "demoexp" / layer).rglob("*.py"))
    assert len(paths) > 1
    return [(path, ast.parse(path.read_bytes())) for path in paths]


def room(path):
    return path.relative_to(ROOT / "demoexp").with_suffix("").parts[1]


def imports(layer, *, typing=True):
    """Each file of a layer with each name that it imports, inside functions too."""
    for path, tree in sources(layer):
        if not typing:
            tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING:")]
        package = ".".join(path.relative_to(ROOT).parts[:-1])
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path, [*module.split("."), alias.name]) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = [*LAYERS[: LAYERS.index(layer) + 1], "__version__"]
    ours = [(file, name) for file, name in imports(layer) if name[0] == "demoexp"]
    assert not [(file, name) for file, name in ours if len(name) < 2 or name[1] not in allowed]
    assert not [(file, name) for file, name in imports(layer) if name[0] in DEVELOPMENT]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down_the_rooms(layer):
    rooms = ROOMS[layer]
    found = {path.stem for path in (ROOT / "demoexp" / layer).iterdir()}
    assert {name for name in found if not name.startswith("_")} == set(rooms)
    upward = [
        (path.name, ".".join(name))
        for path, name in imports(layer)
        if name[:2] == ["demoexp", layer] and rooms.index(name[2]) > rooms.index(room(path))
        if path.name != "study.py"  # whose methods call on the rooms that plan, run and analyse
    ]
    assert not upward


def test_the_notebooks_mirror_the_package():
    for layer in LAYERS:
        for notebook in find(NBS / layer.lstrip("_")):
            if (module := module_of(notebook)) and module != "demoexp.__main__":
                folders = notebook.relative_to(NBS).parts[1:-1]
                assert module.split(".")[1:-1] == [layer, *folders], notebook.name


@pytest.mark.parametrize("layer", LAYERS)
def test_no_module_reads_what_is_private_to_another(layer):
    def private(name):
        return name.startswith("_") and not name.endswith("__")

    assert not [
        (path.name, name) for path, name in imports(layer) if private(name[-1]) and len(name) > 2
    ]
    for path, tree in sources(layer):
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        attributes = [n for n in nodes if isinstance(n, ast.Attribute) and private(n.attr)]
        own |= {n.attr for n in attributes if ast.unparse(n.value) in ("self", "cls", "super()")}
        assert {n.attr for n in attributes} <= own | NOT_OURS, path.name


def recognitions(tree):
    """The expressions that ask which test they have, by its class or by its name."""
    classes = {kind.__name__ for kind in TESTS.values()}
    for node in ast.walk(tree):
        asks = isinstance(node, ast.Compare | ast.Match)
        if isinstance(node, ast.Call):
            called = ast.unparse(node.func).rpartition(".")[2]
            asks = called in ("isinstance", "issubclass", "startswith", "endswith")
        if not asks:
            continue
        for part in ast.walk(node):
            by_class = isinstance(part, ast.Name) and part.id in classes
            by_name = isinstance(part, ast.Constant) and part.value in {*TESTS, "pooled", "max-"}
            if (by_class or by_name) and "test" in ast.unparse(node).lower():
                yield ast.unparse(node)


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_nothing_above_the_methods_asks_which_test_it_has(layer):
    assert not [(path.name, found) for path, tree in sources(layer) for found in recognitions(tree)]


@pytest.mark.parametrize(
    "code",
    ["isinstance(test, Winner | Betting)", "test.name == 'winner'", "r.test.startswith('pooled')"],
)
def test_that_check_can_fail(code):
    assert list(recognitions(ast.parse(code)))


@pytest.mark.parametrize("layer", LAYERS)
def test_every_module_says_what_it_is_for(layer):
    modules = [(path, tree) for path, tree in sources(layer) if path.name != "__init__.py"]
    assert not [path.name for path, tree in modules if not ast.get_docstring(tree)]


@pytest.mark.parametrize("layer", LAYERS)
def test_no_room_is_crowded(layer):
    rooms = [room(path) for path, _ in sources(layer) if path.name != "__init__.py"]
    assert max(map(rooms.count, rooms)) <= 15


def test_arguments_are_not_gathered_from_locals():
    for layer in LAYERS:
        assert not [path.name for path, tree in sources(layer) if "locals()" in ast.unparse(tree)]


def test_the_method_layer_needs_only_numpy_and_scipy():
    allowed = (sys.stdlib_module_names - OUTSIDE) | {"demoexp", "numpy", "scipy"}
    assert not [(file, name) for file, name in imports("_method") if name[0] not in allowed]


def test_the_method_layer_neither_prints_nor_opens_files():
    banned = {"print", "open", "input", "sys.stdout", "sys.stderr", "np.load", "np.save"}
    for path, tree in sources("_method"):
        used = {ast.unparse(n) for n in ast.walk(tree) if isinstance(n, ast.Name | ast.Attribute)}
        assert not used & banned, path.name


def test_the_workflow_layer_does_not_draw():
    at_run_time = imports("_workflow", typing=False)
    assert not [(file, name) for file, name in at_run_time if name[0] in DISPLAY]


def test_importing_the_package_loads_no_display_library():
    facades = ", ".join(f"demoexp.{name}" for name in FACADES)
    command = [sys.executable, "-c", f"import sys, {facades}; print(*sys.modules)"]
    loaded = set(subprocess.check_output(command, cwd=ROOT, text=True).split())
    assert "demoexp" in loaded
    assert not loaded & (DISPLAY | DEVELOPMENT)


def test_the_public_modules_are_the_facades():
    modules = {module.name for module in pkgutil.iter_modules(demoexp.__path__)}
    assert {name for name in modules if not name.startswith("_")} == FACADES


@pytest.mark.parametrize("name", ["demoexp", *sorted(f"demoexp.{name}" for name in FACADES)])
def test_nothing_is_public_by_accident(name):
    module = importlib.import_module(name)
    submodules = FACADES if module is demoexp else set()
    visible = {key for key in vars(module) if not key.startswith("_")}
    assert visible - submodules == set(module.__all__) - submodules
    for key in visible - submodules:
        assert inspect.getmodule(getattr(module, key)).__name__.startswith("demoexp._"), key
