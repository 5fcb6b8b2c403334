"""Imports point down the layers and make no circle, wherever in a file they stand."""

import ast
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted(str(path.relative_to(ROOT)) for path in (ROOT / "bbdask").rglob("*.py"))
CODE = {name: (ROOT / name).read_text("utf-8") for name in SOURCES}

# From the bottom up. "__init__" is the package's front page.
LAYERS = [
    {"errors", "records", "rounds", "weights"},
    {"functionals"},
    {"posterior"},
    {"runtime"},
    {"data"},
    {"methods"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}
WITHOUT_DASK = {"errors", "records", "rounds", "weights", "functionals"}
DASK = {"dask", "distributed", "dask_jobqueue"}
IMPORTERS = {"import_module", "__import__", "require"}


def imported_names(code, package):
    for node in ast.walk(ast.parse(code)):
        match node:
            case ast.Import(names=names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module=module, names=names, level=level):
                base = resolve_name("." * level + (module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in names)
            case ast.Call(
                func=ast.Name(id=called) | ast.Attribute(attr=called),
                args=[ast.Constant(value=str(name)), *_],
            ) if called in IMPORTERS:
                yield resolve_name(name, package)


def is_allowed(part, name):
    top, *rest = name.split(".")
    if top != "bbdask":
        return not (top in DASK and part in WITHOUT_DASK)
    target = rest[0] if rest and rest[0] in HEIGHT else "__init__"
    return HEIGHT[target] <= HEIGHT[part]


def forbidden_imports(source, code):
    path = Path(source)
    part = path.with_suffix("").parts[1]
    assert part in HEIGHT, f"give bbdask/{part} a place in LAYERS"
    names = imported_names(code, ".".join(path.parent.parts))
    return [name for name in names if not is_allowed(part, name)]


def test_imports_point_down():
    assert "bbdask/rounds.py" in SOURCES
    found = {name: forbidden_imports(name, code) for name, code in CODE.items()}
    assert {name: imports for name, imports in found.items() if imports} == {}


@pytest.mark.parametrize(
    ("source", "code"),
    [
        ("bbdask/data/a.py", "import bbdask.methods.blbb"),
        ("bbdask/runtime/a.py", "from bbdask.data import table"),
        ("bbdask/runtime/a.py", "from ..data.table import Table"),
        ("bbdask/posterior/a.py", "from bbdask.runtime.jobs import Job"),
        ("bbdask/posterior/a.py", "def f():\n    from bbdask import data"),
        ("bbdask/methods/a.py", "import bbdask as bb"),
        ("bbdask/methods/a.py", "from bbdask import Linear"),
        ("bbdask/functionals/a.py", "def f():\n    import dask.array"),
        ("bbdask/weights/a.py", "importlib.import_module('distributed')"),
        ("bbdask/rounds.py", "from dask import delayed"),
    ],
)
def test_an_import_that_points_up_is_found(source, code):
    assert len(forbidden_imports(source, code)) == 1


def import_circle(code_by_path):
    """The modules of one circle of imports, or an empty set."""
    paths = {
        ".".join(Path(path).with_suffix("").parts).removesuffix(".__init__"): path
        for path in code_by_path
    }

    def module_of(name):
        return name if name in paths or not name else module_of(name.rpartition(".")[0])

    graph = {}
    for module, path in paths.items():
        names = imported_names(code_by_path[path], ".".join(Path(path).parent.parts))
        graph[module] = set(map(module_of, names)) - {"", module}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


def test_no_modules_import_each_other_in_a_circle():
    assert import_circle(CODE) == set()


@pytest.mark.parametrize(
    "closing",
    [
        "import p.a",
        "from . import a",
        "def f():\n    from p.a import x",
        "if TYPE_CHECKING:\n    from .a import X",
    ],
)
def test_a_circle_is_found(closing):
    chain = {"p/__init__.py": "", "p/a.py": "from p.b import x", "p/b/__init__.py": "import p.c"}
    assert import_circle(chain | {"p/c.py": "import os"}) == set()
    assert import_circle(chain | {"p/c.py": closing}) == {"p.a", "p.b", "p.c"}


def repeated_classes(code_by_path):
    homes = defaultdict(list)
    for path, code in code_by_path.items():
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path)
    return {name: paths for name, paths in homes.items() if len(paths) > 1}


def test_no_class_name_is_defined_twice():
    assert repeated_classes(CODE) == {}


def test_a_repeated_class_name_is_found():
    code = {"a.py": "class A: ...\nclass B: ...", "b.py": "def f():\n    class A: ..."}
    assert repeated_classes(code) == {"A": ["a.py", "b.py"]}
