"""A posterior as text and as HTML."""

from html import escape

import numpy as np
import pandas as pd

from bbdask.posterior.diagnostics import Diagnostics, as_text, check_lines
from bbdask.posterior.intervals import too_few_draws
from bbdask.posterior.labels import as_frame
from bbdask.posterior.record import Run, Sample
from bbdask.posterior.summaries import summarize

MAX_ROWS = 40
ROW_OPTIONS = {
    "where": "where",
    "strata": "stratified by",
    "cluster": "clustered by",
    "weights": "weighted by",
    "counts": "counted by",
}
Lines = list[tuple[str, str]]  # (heading, text)


def text(sample: Sample, run: Run, diagnostics: Diagnostics) -> str:
    return laid_out(title_of(run), facts_of(sample, run), *_table(sample, diagnostics))


def laid_out(title: str, above: Lines, table: pd.DataFrame, below: Lines) -> str:
    with pd.option_context("display.max_colwidth", None):
        return "\n".join(filter(None, [title, as_text(above), table.to_string(), as_text(below)]))


def html(sample: Sample, run: Run, diagnostics: Diagnostics) -> str:
    table, remarks = _table(sample, diagnostics)
    with pd.option_context("display.max_colwidth", None):
        body = table.to_html(escape=True, border=0)
    # The classes keep MathJax from reading a pair of dollar signs as a formula.
    return (
        '<div class="bbdask-posterior tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(title_of(run))}</strong></p>{_paragraph(facts_of(sample, run))}"
        f"{body}{_paragraph(remarks)}</div>"
    )


def _paragraph(lines: Lines) -> str:
    shown = (f"<strong>{escape(heading)}:</strong> {escape(line)}" for heading, line in lines)
    return f"<p>{'<br>'.join(shown)}</p>"


def title_of(run: Run) -> str:
    return f"Posterior of {run.model}" + "".join(f", through {name}" for name in run.applied)


def facts_of(sample: Sample, run: Run) -> Lines:
    rows = f"{run.n:,} used, {run.n_dropped:,} dropped"
    for option, words in ROW_OPTIONS.items():
        if option in run.options:
            rows += f", {words} {run.options[option]}"
    if run.sample_coverage < 1:
        rows += f", sample coverage {min(100 * run.sample_coverage, 99.9):.3g}%"
    draws = f"{len(sample.roots):,} draws"
    if sample.subset_sizes is not None:
        subsets = len(sample.subset_sizes)
        draws = f"{subsets:,} subset{'s' * (subsets > 1)} of {len(sample.roots) // subsets:,} draws"
    facts = [
        ("Rows", rows),
        ("Method", f"{run.method}, {draws}, seed {run.seed}, {run.elapsed:,.2f} s"),
    ]
    if run.n_each:
        facts.insert(1, ("Rows of each", "; ".join(f"{k} {n:,}" for k, n in run.n_each.items())))
    return [*facts, ("Why", run.reason)] if run.reason else facts


def _table(sample: Sample, diagnostics: Diagnostics) -> tuple[pd.DataFrame, Lines]:
    summary = as_frame(sample, summarize(sample))
    shown, remarks = rounded_table(summary, MAX_ROWS), []
    if "center_se" in shown:
        remarks.append(("Centre", "it is not exact; the intervals include its error, center_se"))
    if len(summary) > len(shown):
        remarks.append(("Not shown", f"{len(summary) - len(shown):,} more rows; see .summary()"))
    if shortfall := too_few_draws(sample, 0.95):
        remarks.append(("Few draws", shortfall))
    shown = shown.rename(columns={"lower": "2.5%", "upper": "97.5%"})
    return shown, remarks + check_lines(diagnostics)


def rounded_table(summary: pd.DataFrame, rows: int | None = None) -> pd.DataFrame:
    """The first rows of a summary as text, with `center_se` if any centre is inexact."""
    names = ["mean", "sd", "lower", "upper", *["center_se"] * any(summary["center_se"] > 0)]
    shown = summary.iloc[:rows]
    cells = {name: list(map(_rounded, shown[name], shown["sd"])) for name in names}
    return pd.DataFrame(cells, shown.index)


def _rounded(value: float, sd: float) -> str:
    """Down to the third digit of the sd, so that 10⁹ ± 0.01 keeps the digits that matter."""
    if not (np.isfinite(value) and np.isfinite(sd) and sd > 0):
        return f"{value:.12g}"
    decimals = 2 - int(np.floor(np.log10(sd)))
    if -9 <= decimals <= 9:
        return f"{value:.{max(decimals, 0)}f}"
    digits = decimals + int(np.floor(np.log10(max(abs(value), sd))))
    return f"{value:.{min(digits, 16)}e}"
