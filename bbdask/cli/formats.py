"""Results as a table for people, and as JSON or CSV for programs."""

import csv
import io
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from dask.utils import format_bytes

from bbdask.cli.terminal import printable
from bbdask.cli.wording import in_flags
from bbdask.posterior import display
from bbdask.posterior.diagnostics import check_lines
from bbdask.posterior.intervals import IntervalKind
from bbdask.posterior.result import Posterior, record_of

FORMAT_VERSION = 1
INTERVALS = {"equal": "equal-tailed", "hdi": "highest-density", "simultaneous": "simultaneous"}
# Each row of a CSV repeats these, as it has no other place for them.
FACTS = ("method", "seed", "n", "n_dropped", "sample_coverage")


def of_posterior(
    posterior: Posterior, form: str | None, level: float, interval: IntervalKind
) -> str:
    sample, run = record_of(posterior)
    summary, by = posterior.summary(level), sample.by
    if interval != "equal":
        ends = posterior.interval(level, interval)
        summary = summary.assign(**ends, lower_mcse=np.nan, upper_mcse=np.nan)
    if form not in ("json", "csv"):
        return _table(posterior, summary, f"{100 * level:.10g}%, {INTERVALS[interval]}")
    groups = [f"group_{place}" for place in range(1, summary.index.nlevels)]
    rows = _records(summary.rename_axis([*(["group"] if len(groups) == 1 else groups), "term"]))
    facts = {name: getattr(posterior, name) for name in FACTS}
    facts |= {"level": level, "interval": interval}
    if form == "csv":
        return _csv([row | facts for row in rows])
    checks = {
        name: dict(status=it.status, message=in_flags(it.message), terms=it.terms, value=it.value)
        for name, it in posterior.diagnostics.items()
    }
    return _json(
        model=run.model,
        **facts,
        reason=posterior.reason,
        options=posterior.options,
        elapsed=posterior.elapsed,
        by=by,
        summary=rows,
        ok=posterior.diagnostics.ok,
        diagnostics=checks,
    )


def of_plan(forecasts: pd.DataFrame, form: str | None) -> str:
    if form == "json":
        return _json(plan=_records(forecasts))
    if form == "csv":
        return _csv(_records(forecasts))
    shown: dict[Any, Any] = {
        "seconds": lambda seconds: f"{seconds:,.{2 if seconds < 10 else 0}f}",
        "memory": format_bytes,
        "coverage": "{:.1%}".format,
        "subset_size": "{:,}".format,
        "draws": "{:,}".format,
        "feasible": lambda feasible: "yes" if feasible else "no",
    }
    return forecasts.reset_index().to_string(index=False, formatters=shown) + "\n"


def _table(posterior: Posterior, summary: pd.DataFrame, intervals: str) -> str:
    """As a posterior prints in Python, but with every row, and at any level."""
    sample, run = record_of(posterior)
    table = display.rounded_table(summary).rename(index=lambda label: printable(str(label)))
    if "center_se" in table:
        intervals += "; they include center_se, the error of a centre from only some rows"
    table.index.names = [printable(str(name)) for name in table.index.names]
    above = _printable([*display.facts_of(sample, run), ("Intervals", intervals)])
    below = [(head, in_flags(text)) for head, text in check_lines(posterior.diagnostics)]
    title = printable(display.title_of(run))
    return display.laid_out(title, above, table, _printable(below)) + "\n"


def _printable(lines: display.Lines) -> display.Lines:
    return [(printable(heading), printable(text)) for heading, text in lines]


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return _for_json(frame.reset_index().to_dict("records"))


def _for_json(value: Any) -> Any:
    """Only what JSON has. A number that is not finite becomes None."""
    match value:
        case Mapping():
            return {name: _for_json(item) for name, item in value.items()}
        case list() | tuple():
            return [_for_json(item) for item in value]
        case np.number() | np.bool_():
            return _for_json(value.item())
        case float():
            return value if math.isfinite(value) else None
        case None | str() | int():
            return value
        case pd.Timestamp() | pd.Timedelta():
            return value.isoformat()
    return str(value)


def _json(**content: Any) -> str:
    whole = _for_json({"format_version": FORMAT_VERSION, **content})
    return json.dumps(whole, indent=2, allow_nan=False) + "\n"


def _csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows(map(_escape_formula, row.values()) for row in rows)
    return text.getvalue()


def _escape_formula(value: Any) -> Any:
    """A spreadsheet takes text after an apostrophe as text, and never as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@＝＋－＠"))
    return f"'{value}" if risky else value
