"""The migration of format 1, whose records are named by class and whose entries name no request.

Such an entry is known only by its place in the run. That holds while the solvers take the steps
that they took, so it is used only if they still have all the constants that they had.
"""

import pkgutil
from collections import Counter
from importlib import import_module
from typing import Any

from bbdask import functionals

# By class: the record's tag, and today's names of the fields that were renamed since.
RECORDS: dict[str, tuple[str, dict[str, str]]] = {
    "bbdask.functionals.means.Averages": ("averages", {}),
    "bbdask.functionals.mixed_likelihood.Heads": ("mixed-between", {}),
    "bbdask.functionals.mixed_likelihood.Within": (
        "mixed-within",
        {"groups": "subjects", "heads": "between"},
    ),
    "bbdask.functionals.order_statistics.Sketch": ("quantile-sketch", {}),
    "bbdask.functionals.protocol.Block": ("block", {"groups": "subjects"}),
    "bbdask.functionals.quantile_band.Nearest": ("band-nearest", {}),
    "bbdask.functionals.quantile_draws._Haul": ("band-rows", {}),
    "bbdask.functionals.quantile_rows.Rows": ("distinct-rows", {"bar": "threshold"}),
    "bbdask.functionals.scatter.Scatter": ("scatter", {"root": "triangular"}),
    "bbdask.methods.cells.FewUnits": ("few-units", {}),
    "bbdask.methods.little.Outcome": (
        "subset-result",
        {"pooled": "first_totals", "costs": "timing"},
    ),
    "bbdask.methods.spread.Spread": ("influence-sums", {}),
    "bbdask.rounds.Largest": ("largest", {}),
    "bbdask.weights.tiles.AtomWeights": ("atom-weights", {}),
    "bbdask.weights.tiles.KeyedWeights": ("keyed-weights", {}),
}
# A model's digest held these attributes even at their defaults.
ATTRIBUTES = frozenset({"atoms", "columns", "names", "q", "random"})
# The values of the functionals' constants, whatever they are called now.
SOLVER_CONSTANTS: tuple[float, ...] = (
    0, 1e-11, 1e-08, 1e-07, 1e-07, 1e-06, 3e-05, 0.0002, 0.001, 0.001, 0.01, 0.04, 0.3, 0.45, 0.9,
    1, 2, 3, 3, 4.0, 4, 4, 4, 4, 4.0, 4, 6.0, 10, 10, 10, 16, 20, 20, 30, 32, 40, 45.0, 47, 47, 48,
    60, 60.0, 64, 64, 64, 80.0, 100, 100, 150, 200, 256, 256, 1000.0, 1000.0, 2047, 2**14, 2**15,
    2**15, 2**16, 2**16, 2**17, 2**18, 2**19, 1000000, 2**20, 2**20, 2**21, 2**21, 2**22, 2**23,
    2**24, 30000000000000.0,
)  # fmt: skip


def migrated(packed: Any) -> Any:
    """An entry's layout as `bbdask.records.unpack` reads it."""
    if isinstance(packed, list):
        return list(map(migrated, packed))
    if not isinstance(packed, dict):
        return packed
    if "record" not in packed:
        return {form: migrated(body) for form, body in packed.items()}
    module, kind, fields = packed["record"]
    tag, renamed = RECORDS[f"{module}.{kind}"]
    fields = {renamed.get(name, name): migrated(fields[name]) for name in fields}
    if "timing" in fields:  # it was a tuple
        timing = zip(("read", "fit", "sweeps"), fields["timing"]["tuple"], strict=True)
        fields["timing"] = {"record": ["subset-timing", dict(timing)]}
    return {"record": [tag, fields]}


def solver_constants() -> list[float]:
    modules = pkgutil.walk_packages(functionals.__path__, "bbdask.functionals.")
    return sorted(
        value
        for module in modules
        for name, value in vars(import_module(module.name)).items()
        if name.isupper() and type(value) in (int, float)
    )


def solvers_unchanged() -> bool:
    return Counter(SOLVER_CONSTANTS) <= Counter(solver_constants())
