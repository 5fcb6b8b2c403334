"""The commands and their flags. A flag is a Python option's name, with hyphens."""

import argparse
import difflib
from collections.abc import Sequence
from typing import Any, NoReturn

from bbdask import __version__
from bbdask.cli import terminal
from bbdask.errors import InputError
from bbdask.methods import NAMES

# By flag: the functional, and how its arguments are written.
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "mean": ("Mean", {"nargs": "*", "help": "means; with no column, of every numeric one"}),
    "total": ("Total", {"nargs": "*", "help": "totals on the scale of --weights, likewise"}),
    "variance": ("Variance", {"nargs": "*", "help": "variances, likewise"}),
    "covariance": ("Covariance", {"nargs": 2, "metavar": ("A", "B"), "help": "of two columns"}),
    "correlation": ("Correlation", {"nargs": 2, "metavar": ("A", "B"), "help": "Pearson's"}),
    "ratio": ("Ratio", {"nargs": 2, "metavar": ("A", "B"), "help": "the mean of A over that of B"}),
    "quantile": ("Quantile", {"help": "quantiles at the levels --q"}),
    "auc": ("AUC", {"nargs": "+", "metavar": ("OUTCOME", "SCORE"), "help": "areas under ROC"}),
    "linear": ("Linear", {"metavar": "FORMULA", "help": "least squares: 'y ~ x + z | id'"}),
    "logistic": ("Logistic", {"metavar": "FORMULA", "help": "logistic regression"}),
    "poisson": ("Poisson", {"metavar": "FORMULA", "help": "Poisson regression"}),
    "iv": ("IV", {"metavar": "FORMULA", "help": "two-stage least squares: 'y ~ x + [d ~ z]'"}),
    "mixed": ("Mixed", {"metavar": "FORMULA", "help": "a linear mixed model; needs --groups"}),
    "quantile_regression": ("QuantileRegression", {"metavar": "FORMULA", "help": "at level --q"}),
}
METHODS = {"auto": "bootstrap"} | {name: name for name in NAMES if name != "bootstrap"}
PLOT_KINDS = ("intervals", "density", "subsets", "history", "coverage")


class UsageError(InputError):
    """The flags cannot work, whatever the data. The message is in terms of flags already."""


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def whole(text: str) -> int:
    """An integer of any size, also written as 1e6."""
    try:
        return int(text)
    except ValueError:
        if number(text).is_integer():
            return int(number(text))
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a plain number") from None


def _count(text: str) -> int:
    if whole(text) < 1:
        raise argparse.ArgumentTypeError(f"it must be at least 1, not {text}")
    return whole(text)


def _blocks(text: str) -> int | str:
    return text if text == "rows" else _count(text)


def _level(text: str) -> float:
    if not 0 < number(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not between 0 and 1; for 95%, give 0.95")
    return number(text)


def _nonempty(text: str) -> str:
    if not text.strip():
        raise argparse.ArgumentTypeError("it is empty; is a shell variable not set?")
    return text


def _column_type(text: str) -> tuple[str, str]:
    column, _, kind = text.rpartition("=")
    if not column or kind not in ("number", "text", "boolean", "time"):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not COLUMN=number, COLUMN=text, COLUMN=boolean or COLUMN=time"
        )
    return column, kind


SWITCH: dict[str, Any] = {"action": "store_true"}
EITHER: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
SEVERAL: dict[str, Any] = {"action": "extend", "nargs": "+"}
WHOLE: dict[str, Any] = {"type": whole, "metavar": "N"}
NUMBER: dict[str, Any] = {"type": number, "metavar": "X"}
COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
FILE: dict[str, Any] = {"type": _nonempty, "metavar": "FILE"}
FOLDER = FILE | {"metavar": "FOLDER"}
Flags = dict[str, tuple[dict[str, Any], str]]

OF_MODELS: Flags = {
    "name": ({"type": _nonempty}, "with several models, this one's (default: that of its flag)"),
    "q": (SEVERAL | {"type": number}, "levels between 0 and 1 (default: 0.5)"),
    "offset": ({"metavar": "TERM"}, "a term whose coefficient is 1: 'log(exposure)'"),
    "trials": (COLUMN, "for --logistic, whose outcome then counts the successes"),
    "groups": (COLUMN, "the groups of --mixed"),
    "random": ({"metavar": "TERMS"}, "the random effects of --mixed: '1 + x' (default: '1')"),
    "marginal_effects": (
        SEVERAL | COLUMN | {"nargs": "*"},
        "average effects in place of the coefficients; with no column, of all",
    ),
}
OF_METHODS: Flags = {
    "budget": (NUMBER | {"metavar": "SECONDS"}, "time for the fit (auto, blbb, sdbb)"),
    "draws": (WHOLE, "posterior draws (default: 1000; for blbb, 100 in each subset)"),
    "seed": (WHOLE, "by default a random one, which is reported"),
    "cluster": (COLUMN, "rows with equal values share a weight"),
    "weights": (COLUMN, "sampling weights"),
    "counts": (COLUMN, "the observations that a row stands for"),
    "strata": (COLUMN, "a survey's strata, within which rows or clusters are resampled"),
    "by": (COLUMN | {"action": "append"}, "one posterior for each value; repeat it to cross them"),
    "where": ({"type": _nonempty, "metavar": "CONDITION"}, "the rows to use: '(age > 17) & ~bot'"),
    "missing": ({"choices": ("drop", "raise")}, "rows that lack a value (default: drop and count)"),
    "checkpoint": (FOLDER, "the same command resumes from it"),
    "tolerance": (NUMBER, "stop at this relative Monte Carlo error"),
    "subset_size": (WHOLE, "rows, or clusters, in a subset (blbb, sdbb, asymptotic)"),
    "gamma": (NUMBER, "a subset size of n^X (blbb, sdbb, asymptotic)"),
    "buckets": (WHOLE, "always use this many buckets (bucketed)"),
    "subsets": (WHOLE, "use this many subsets (blbb)"),
    "blocks": (WHOLE | {"type": _blocks}, "blocks in a subset, or 'rows' (sdbb; default: 2)"),
    "coverage": (NUMBER, "stop once this share of the rows has taken part (blbb, sdbb)"),
    "shuffled": (SWITCH, "your word that the rows are in random order"),
    "center": ({"choices": ("pooled", "average")}, "how subsets give the centre (default: pooled)"),
    "rare": ({"choices": ("keep", "ignore")}, "rare levels in every subset (default: keep)"),
    "cov": ({"choices": ("sandwich", "model")}, "for asymptotic (default: sandwich)"),
    "progress": (EITHER, "a bar on standard error (default: in a terminal)"),
}
OF_PLAN = (
    "budget",
    "draws",
    "subset_size",
    "gamma",
    "shuffled",
    "cluster",
    "weights",
    "counts",
    "strata",
    "by",
    "where",
)
OF_SHUFFLE: Flags = {
    "to": ({"type": _nonempty, "metavar": "STORE", "required": True}, "a folder or URL to write"),
    "subset_size": (WHOLE, "rows, or clusters, in a subset (default: n^0.8, up to 64 MB)"),
    "cluster": (COLUMN, "rows with equal values stay together"),
    "seed": OF_METHODS["seed"],
    "overwrite": (SWITCH, "replace a store that is there"),
}
OF_TABLES: Flags = {
    "columns": (SEVERAL | COLUMN, "the columns to keep; for an array, their names"),
    "chunk_rows": (WHOLE, "rows in one task"),
}
OF_TEXT: Flags = {
    "encoding": ({"metavar": "NAME"}, "such as cp1252"),
    "delimiter": ({"metavar": "CHAR"}, "between values: ';' or tab"),
    "decimal": ({"metavar": "CHAR"}, "the decimal mark: . or ,"),
    "thousands": ({"metavar": "CHAR"}, "the mark between thousands"),
    "skip_rows": (WHOLE, "lines above the header"),
    "skip_footer": (WHOLE, "filled lines below the data"),
    "header": (EITHER, "whether the first row holds names"),
    "pad_rows": (SWITCH, "take the absent end of a short row as missing"),
    "missing_values": (
        SEVERAL | {"nargs": "*", "metavar": "VALUE"},
        "what means missing, in place of the usual spellings",
    ),
    "missing_in": (
        {"action": "append", "nargs": "+", "metavar": ("COLUMN", "VALUE")},
        "the same for one column; repeat it for others",
    ),
    "types": (
        SEVERAL | {"type": _column_type, "metavar": "COLUMN=TYPE"},
        "number, text, boolean or time",
    ),
    "day_first": (EITHER, "whether 01/02/2024 is in February"),
    "sheet": ({"metavar": "NAME"}, "a workbook's sheet"),
}
OF_WORKERS: Flags = {
    "threads": (WHOLE | {"type": _count}, "threads (default: all cores; with --workers, 1 each)"),
    "workers": (WHOLE | {"type": _count}, "start this many processes on this machine"),
    "scheduler": ({"type": _nonempty, "metavar": "ADDRESS"}, "a running Dask scheduler"),
    "scratch": (FOLDER, "for temporary files; workers must see it"),
}
FORMAT: Flags = {
    "format": ({"choices": ("table", "json", "csv")}, "what to print (default: table)")
}
SAVE: Flags = {"save": (FILE, "keep the posterior, for `show`")}
OF_RESULTS: Flags = {
    "predict": (FILE, "print and plot a regression's predicted means at this file's rows"),
    "level": (NUMBER | {"type": _level}, "the probability in an interval (default: 0.95)"),
    "interval": ({"choices": ("equal", "hdi", "simultaneous")}, "those printed (default: equal)"),
    "plot": (FILE, "draw to a .png, .pdf or .svg file"),
    "plot_kind": ({"choices": PLOT_KINDS}, "what to draw (default: intervals)"),
    "plot_terms": (SEVERAL | {"metavar": "TERM"}, "the terms to draw (default: all)"),
    "plot_groups": (SEVERAL | {"metavar": "VALUE"}, "the --by groups to draw (default: all)"),
    "overwrite": (SWITCH, "replace output files that exist"),
}
OF_REPORT: Flags = {
    "format": ({"choices": ("text", "markdown", "html", "latex")}, "default: text"),
    "headings": (SEVERAL | {"metavar": "TEXT"}, "one for each file (default: its name)"),
    "terms": (SEVERAL | {"metavar": "TERM"}, "the terms to show, in order (default: all)"),
    "label": ({"action": "append", "nargs": 2, "metavar": ("TERM", "TEXT")}, "rename a term"),
    "spread": ({"choices": ("sd", "interval")}, "what goes beneath a mean (default: sd)"),
    "level": OF_RESULTS["level"],
    "digits": (WHOLE, "decimals (default: down to the second digit of each sd)"),
}


class _Once(argparse.Action):
    """By default argparse would obey only the last of `--cluster firm --cluster year`."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{option_string} is given twice, and can be used only once")
        setattr(namespace, self.dest, values)


class _AddModel(argparse.Action):
    """`models` gets a dict for each model's flag, with those of the options that follow it."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        models = vars(namespace).setdefault("models", [{}])
        if self.dest in MODELS and models[-1].keys() & MODELS:
            models.append({})
        if self.dest in models[-1] and self.nargs is None:
            parser.error(f"{option_string} is given twice, and can be used only once")
        models[-1][self.dest] = models[-1].get(self.dest, []) + values if self.nargs else values


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could come to mean two flags.
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, _Once)

    def print_help(self, file: Any = None) -> None:
        terminal.emit(self.format_help())

    def error(self, message: str) -> NoReturn:
        if "required: FILE" in message:
            message += " (put the files before the flags)"
        raise UsageError(f"{message}; see '{self.prog} --help'")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        # Before argparse reports that a model is missing, when its flag is only misspelt.
        if self._subparsers is None:
            words = args[: args.index("--")] if "--" in args else args
            known = self._option_string_actions
            for name in (word.partition("=")[0] for word in words):
                if name.startswith("--") and " " not in name and name not in known:
                    near = difflib.get_close_matches(name, known, 1, 0.75)
                    hint = f" (did you mean {near[0]}?)" if near else ""
                    self.error(f"there is no flag {name}{hint}")
        return super().parse_known_args(args, namespace)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """A flag that was not given is None, so that the library's own default applies."""
    parser = _Parser(
        prog="bbdask",
        description="The Bayesian bootstrap for data too large for memory.",
        epilog="Example: bbdask fit flights.csv --linear 'arr_delay ~ dep_delay' --seed 0",
    )
    parser.add_argument("--version", action="version", version=f"bbdask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, usage: str, text: str) -> argparse.ArgumentParser:
        usage = f"bbdask {name} {usage} [flags]"
        return commands.add_parser(name, usage=usage, help=text, description=text.capitalize())

    fit = command("fit", "FILE... MODEL", "print the posterior of a model")
    _add_model(fit)
    method = {"choices": tuple(METHODS)}, "default: auto, which is lossless if that can finish"
    _add(fit.add_argument_group("method"), {"method": method} | OF_METHODS)
    _add(fit.add_argument_group("output"), FORMAT | SAVE | OF_RESULTS)

    shuffle = command("shuffle", "FILE... --to STORE", "put the rows in random order, once")
    _add(shuffle.add_argument_group("store"), OF_SHUFFLE)

    plan = command("plan", "FILE... MODEL", "predict each method's time, memory and coverage")
    _add_model(plan)
    _add(plan.add_argument_group("method"), {name: OF_METHODS[name] for name in OF_PLAN})
    _add(plan.add_argument_group("output"), FORMAT)

    for reader in (fit, shuffle, plan):
        forms = "Parquet, Delta, CSV, Zarr, .npy, NetCDF, Stata, SAS, SPSS, Excel; folders, URLs"
        reader.add_argument("files", nargs="+", metavar="FILE", help=forms)
        _add(reader.add_argument_group("data"), OF_TABLES)
        _add(reader.add_argument_group("text and Excel files (default: found out)"), OF_TEXT)
        _add(reader.add_argument_group("where the work runs"), OF_WORKERS)

    show = command("show", "SAVED", "print or plot a saved posterior")
    show.add_argument("saved", type=_nonempty, metavar="SAVED", help="a file from fit --save")
    _add(show.add_argument_group("output"), FORMAT | OF_RESULTS)

    report = command("report", "FILE...", "print saved posteriors side by side, for a paper")
    report.add_argument("saved", nargs="+", help="files from fit --save", **FILE)
    _add(report.add_argument_group("output"), OF_REPORT)

    args = parser.parse_args(list(argv) or ["--help"])
    if args.command in ("fit", "plan") and not vars(args).get("models", [{}])[0].keys() & MODELS:
        flags = " ".join(map(flag, MODELS))
        commands.choices[args.command].error(f"one of the arguments {flags} is required")
    return args


def _add(group: Any, flags: Flags) -> None:
    for name, (form, text) in flags.items():
        group.add_argument(flag(name), default=None, help=text, **form)


def _add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("MODEL: one, or several that are drawn jointly")
    for name, (_, form) in MODELS.items():
        group.add_argument(flag(name), action=_AddModel, **(COLUMN | form))
    own = {name: (form | {"action": _AddModel}, text) for name, (form, text) in OF_MODELS.items()}
    _add(parser.add_argument_group("a model's options, after its flag"), own)
