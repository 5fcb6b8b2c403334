"""The migration of format 1, whose records are named by class and whose entries name no request.

Such an entry is known only by its place in the run. That holds while the solvers take the steps
that they took, so it is used only if they still have all the constants that they had.
"""

from collections import Counter
from importlib import import_module
from typing import Any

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
# The values of the functionals' constants, whatever they are called now. They go by module, so
# that a new constant elsewhere cannot hide a change.
SOLVER_CONSTANTS: dict[str, list[float]] = {
    "custom.equations": [60, 0.001, 1e-06],
    "custom.functions": [64],
    "custom.m_estimator": [0.001, 2**20, 0.01],
    "glm.draws": [3, 4, 48],
    "glm.families": [80.0, 60.0, 45.0, 0, 1, 2, 3],
    "glm.regressions": [4.0, 150, 1e-07],
    "linalg.collinearity": [1e-07, 3e13, 100],
    "linalg.least_squares": [4],
    "linalg.means": [2**16],
    "linalg.newton": [0.0002, 16, 10, 100, 0.45, 4.0, 2**21],
    "linalg.products": [2**23, 4, 2**18, 1000000],
    "linalg.scatter": [2**16, 1000.0],
    "linear.conjugate": [64, 0.9, 3e-05],
    "linear.instrumental": [10],
    "linear.least_squares": [4, 64, 47],
    "linear.one_draw": [1000.0, 47, 256],
    "mixed.likelihood": [2**19, 200, 1e-08, 20, 4],
    "mixed.model": [4, 20],
    "mixed.semidefinite": [0.3],
    "mixed.subjects": [2**17],
    "protocol": [2**23],
    "quantile.band": [2**16, 2**14],
    "quantile.draws": [30, 2**21, 32, 2**20],
    "quantile.influence": [10, 0.04, 6.0, 2047],
    "quantile.order_statistics": [2**15, 256],
    "quantile.quantiles": [2**22],
    "quantile.search": [2**15, 40],
    "quantile.simplex": [1e-11],
    "quantile.ties": [2**24],
}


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


def solvers_unchanged() -> bool:
    def today(module: str) -> list[float]:
        names = vars(import_module(f"bbdask.functionals.{module}"))
        return [v for name, v in names.items() if name.isupper() and type(v) in (int, float)]

    return all(Counter(then) <= Counter(today(name)) for name, then in SOLVER_CONSTANTS.items())
