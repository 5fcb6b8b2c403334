"""What each command does. All that can be checked is checked before the work starts."""

import secrets
from argparse import Namespace
from collections.abc import Callable, Iterable
from importlib import import_module
from inspect import signature
from itertools import chain, count
from typing import Any

import bbdask as bb
from bbdask.cli import formats, outputs, parser, terminal
from bbdask.cli.parser import UsageError, flag
from bbdask.cli.report import report as report
from bbdask.cli.workers import running
from bbdask.data.table import Table
from bbdask.errors import warn
from bbdask.functionals.joint import Model
from bbdask.functionals.protocol import Functional
from bbdask.posterior.result import Posterior


def fit(args: Namespace) -> None:
    from bbdask.methods.base.method import ranked_methods, specification  # `show` needs neither

    model, name = _model(args), args.method or "auto"
    options = _given(args, parser.OF_METHODS)
    for option in options:
        if not _takes(name, option):
            ranked = (kind.name for kind in ranked_methods(specification(model, {})))
            best_first = ["auto", *ranked, *parser.METHODS]
            suited = " or ".join(each for each in dict.fromkeys(best_first) if _takes(each, option))
            raise UsageError(f"{flag(option)} does not suit --method {name}; it is for {suited}")
    in_subsets = _takes(name, "coverage") or options.keys() & {"subset_size", "gamma"}
    if args.plot_kind == "subsets" and not in_subsets:
        raise UsageError("--plot-kind subsets needs a run with subsets, as with --method blbb")
    if args.plot_groups and args.by is None:
        raise UsageError("--plot-groups chooses among the groups of --by, which is not given")
    if args.predict and getattr(model, "link", None) is None:
        raise UsageError("--predict needs one regression, without --marginal-effects")
    outputs.check_plot(args)
    table, new_rows = _table(args), bb.table(args.predict) if args.predict else None
    outputs.check_paths(args, outputs.local_inputs(args.files, table))
    with running(args):
        posterior = _method(name)(model, table, **options)
    _deliver(posterior, args, new_rows)


def show(args: Namespace) -> None:
    outputs.check_plot(args)
    posterior = bb.load(args.saved)
    outputs.check_paths(args, [args.saved])
    for check in posterior.diagnostics.doubtful:
        warn(check.message)
    _deliver(posterior, args, bb.table(args.predict) if args.predict else None)


def plan(args: Namespace) -> None:
    model, table = _model(args), _table(args)
    with running(args):
        forecasts = bb.plan(model, table, **_given(args, parser.OF_PLAN))
    terminal.emit(formats.of_plan(forecasts, args.format), utf8=args.format == "csv")


def shuffle(args: Namespace) -> None:
    if args.columns and args.cluster not in (None, *args.columns):
        args.columns.append(args.cluster)
    table = _table(args)
    seed = secrets.randbits(32) if args.seed is None else args.seed
    options = _given(args, ["subset_size", "cluster", "overwrite"])
    with running(args):
        store = bb.shuffle(table, args.to, seed=seed, **options)
    size = f"{store.subset_size:,} {'rows' if args.cluster is None else 'clusters'}"
    line = f"{args.to}: {len(store):,} rows in subsets of {size}, seed {seed}"
    terminal.emit(terminal.printable(line) + "\n")


def _deliver(posterior: Posterior, args: Namespace, new_rows: Table | None) -> None:
    """Files come first, as the reader may leave; but if they fail, the result is still printed."""
    level = args.level or 0.95
    try:
        if vars(args).get("save"):
            posterior.save(args.save, overwrite=bool(args.overwrite))
        if new_rows is not None:
            posterior = posterior.predict(new_rows)
        if args.plot:
            outputs.write_plot(posterior, args, level)
    finally:
        text = formats.of_posterior(posterior, args.format, level, args.interval or "equal")
        terminal.emit(text, utf8=args.format == "csv")


def _given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _method(name: str) -> Callable[..., Posterior]:
    return getattr(import_module(f"bbdask.methods.{parser.METHODS[name]}"), parser.METHODS[name])


def _takes(method: str, option: str) -> bool:
    return option in signature(_method(method)).parameters


def _model(args: Namespace) -> Model:
    named: dict[str, Functional] = {}
    for given in map(dict, args.models):
        (kind,) = given.keys() & parser.MODELS
        stem = f"{kind} effects" if "marginal_effects" in given else kind
        defaults = chain([stem], (f"{stem} {number}" for number in count(2)))
        name = given.pop("name", None) or next(each for each in defaults if each not in named)
        if name in named:
            raise UsageError(f"two models are named {name!r}; give each a --name of its own")
        named[name] = _functional(kind, given.pop(kind), given)
    return named if len(named) > 1 or "name" in args.models[0] else named[name]


def _functional(name: str, value: Any, options: dict[str, Any]) -> Functional:
    if (columns := options.pop("marginal_effects", None)) is not None:
        if name not in ("linear", "logistic", "poisson"):
            raise UsageError("--marginal-effects is for --linear, --logistic or --poisson")
        return bb.MarginalEffects(_functional(name, value, options), *columns)  # type: ignore[arg-type]
    for option in options:
        kinds = {each: getattr(bb, kind) for each, (kind, _) in parser.MODELS.items()}
        suited = [each for each, kind in kinds.items() if option in signature(kind).parameters]
        if name not in suited:
            others = " or ".join(map(flag, suited))
            raise UsageError(f"{flag(option)} does not suit {flag(name)}; it is for {others}")
    if name == "mixed" and "groups" not in options:
        raise UsageError("--mixed needs --groups COLUMN, the column that tells the groups apart")
    if name == "quantile_regression" and "q" in options:
        options["q"], *more = options["q"]
        if more:
            raise UsageError("--quantile-regression takes one --q; repeat it for each level")
    values = value if isinstance(value, list) else [value]
    return getattr(bb, parser.MODELS[name][0])(*values, **options)


def _table(args: Namespace) -> Table:
    options = _given(args, parser.OF_TABLES | parser.OF_TEXT)
    if by_column := options.pop("missing_in", None):
        if "missing_values" in options:
            raise UsageError("--missing-values is for all columns, so --missing-in cannot join it")
        spellings = [(column, values) for column, *values in by_column]
        options["missing_values"] = _by_column("--missing-in", spellings)
    if args.types:
        options["types"] = _by_column("--types", args.types)
    return bb.table(args.files, **options)


def _by_column(name: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise UsageError(f"{name} names a column twice; name each once")
    return dict(pairs)
