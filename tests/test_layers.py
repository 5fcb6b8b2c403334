"""Imports point down the layers, wherever in a file they stand."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted(str(path.relative_to(ROOT)) for path in (ROOT / "bbdask").rglob("*.py"))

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
    found = {name: forbidden_imports(name, (ROOT / name).read_text("utf-8")) for name in SOURCES}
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
