"""Figures of posteriors. This module, and Matplotlib with it, loads only when one is drawn."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter1d

from bbdask.errors import InputError, Message, warn
from bbdask.posterior.batches import Batches
from bbdask.posterior.curves import CHOOSERS, Curve, Plotted, numbered, select
from bbdask.posterior.intervals import warn_of_few_draws
from bbdask.posterior.summaries import check_choice

KINDS = ("intervals", "density", "subsets", "history", "coverage")
MAX_ROWS, MAX_PANELS, MAX_COLORS = 200, 24, 10
ROWS_PER_COLUMN = 50
# Terms share an axis as long as each one's interval spans this much of it.
READABLE = 0.04


def plot(kind: str, sources: Sequence[Plotted], terms: Any, groups: Any, level: float) -> Figure:
    check_choice("kind", kind, KINDS)
    curves = select(numbered(sources), terms, groups)
    for source in sources:
        warn_of_few_draws(source.sample, level)
    if kind == "subsets":
        curves = [curve for curve in curves if curve.source.sample.subset_estimates is not None]
        if not curves:
            raise InputError("kind='subsets' needs a run with subsets, such as blbb or sdbb")
    if kind in ("history", "coverage"):
        curves = [curve for curve in curves if any(step.draws for step in curve.source.run.steps)]
        if not curves:
            raise InputError(f"kind={kind!r} needs a run with a history, such as blbb or sdbb")
    interval = f"mean and {100 * level:.10g}% interval"
    # Made first, as a backend that starts inside rc_context loses interactive mode.
    figure = pyplot.figure(layout="constrained")
    with pyplot.rc_context({"text.usetex": False, "text.parse_math": True, "font.size": 9}):
        if kind == "intervals":
            shown, caption = _intervals(figure, curves), f"Posterior {interval}"
        elif kind == "density":
            shown, caption = _panels(figure, curves, [_density]), "Posterior density"
        elif kind == "subsets":
            spread = any(curve.source.sample.subset_sizes is not None for curve in curves)
            views = [partial(_subsets, column=column) for column in ("estimate", "sd")]
            shown = _panels(figure, curves, views if spread else views[:1])
            caption = "Each subset's own result; the line is the combined one"
        else:
            shown = _panels(figure, curves, [partial(_history, by_time=kind == "history")])
            caption = f"The {interval} as the run went on"
        if kind == "density" and any(curve["center_se"] > 0 for curve in curves):
            caption += ", with the centre's error"
        if shown < len(curves):
            cut = f"showing {shown:,} of {len(curves):,}; choose with {CHOOSERS}"
            caption += f"\n({Message(cut)})"
            warn(f"too many results for one figure: {cut}")
        figure.suptitle(caption)
    return figure


def _as_label(name: str, most: int = 44) -> str:
    """A user's name as a label: short enough to leave room, and with `$` not starting maths."""
    if len(name) > most:
        name = f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"
    return name.replace("$", r"\$")


def _gather(curves: Sequence[Curve], key: Callable[[Curve], Any]) -> dict[Any, list[Curve]]:
    gathered: dict[Any, list[Curve]] = {}
    for curve in curves:
        gathered.setdefault(key(curve), []).append(curve)
    return gathered


def _legend(figure: Figure, colors: dict[str, str]) -> None:
    if len(colors) > 1:
        lines = [Line2D([], [], color=color, linewidth=3) for color in colors.values()]
        labels = [_as_label(label) for label in colors]
        fit = max(1, int(figure.get_figwidth() / (0.6 + 0.075 * max(map(len, labels)))))
        figure.legend(lines, labels, loc="outside lower center", ncols=fit, frameon=False)


def _style_axes(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(axis="x", nbins=5)


def _intervals(figure: Figure, curves: list[Curve]) -> int:
    """A row per term and group, in stacked panels that each have a scale of their own."""
    rows = list(_gather(curves, lambda curve: (curve.term, curve.group)).values())[:MAX_ROWS]
    curves = [curve for row in rows for curve in row]
    labels = dict.fromkeys(curve.source.label for curve in curves)
    colors = {label: f"C{place}" for place, label in enumerate(labels)}
    row_height = 0.12 + 0.1 * len(colors)
    columns: list[list[list[list[Curve]]]] = [[]]
    for alike in _by_scale(curves):
        rows = list(_gather(alike, lambda curve: (curve.term, curve.group)).values())
        for start in range(0, len(rows), ROWS_PER_COLUMN):
            panel = rows[start : start + ROWS_PER_COLUMN]
            if sum(len(other) + 1 for other in columns[-1]) + len(panel) > ROWS_PER_COLUMN + 8:
                columns.append([])
            columns[-1].append(panel)
    heights = [sum(row_height * (len(panel) + 0.4) + 0.4 for panel in column) for column in columns]
    figure.set_size_inches(1.5 + 5.5 * len(columns), max(heights) + 0.8)
    parts = figure.subfigures(1, len(columns), squeeze=False)[0]
    for part, column, height in zip(parts, columns, heights, strict=True):
        ratios = [len(panel) + 0.4 for panel in column]
        spare = [(max(heights) - height) / row_height] if height < max(heights) else []
        grid = part.add_gridspec(len(ratios + spare), height_ratios=ratios + spare, hspace=0)
        for place, panel in enumerate(column):
            _interval_panel(part.add_subplot(grid[place]), panel, colors)
    _legend(figure, colors)
    return len(curves)


def _by_scale(curves: list[Curve]) -> list[list[Curve]]:
    """Put each term with the first others beside which it, and they, can still be read."""
    panels: list[list[Curve]] = []
    extents: list[tuple[float, float, float]] = []
    for own in _gather(curves, lambda curve: curve.term).values():
        ends = np.array([(curve["lower"], curve["upper"]) for curve in own])
        low, high = np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])
        width = np.fmax.reduce(ends[:, 1] - ends[:, 0])
        for place, other in enumerate(extents):
            joint = np.fmin(low, other[0]), np.fmax(high, other[1]), np.fmin(width, other[2])
            if not joint[2] < READABLE * (joint[1] - joint[0]):
                panels[place] += own
                extents[place] = joint
                break
        else:
            panels.append(own)
            extents.append((low, high, width))
    return panels


def _interval_panel(axes: Axes, rows: list[list[Curve]], colors: dict[str, str]) -> None:
    for place, (label, color) in enumerate(colors.items()):
        offset = 0.7 * ((place + 0.5) / len(colors) - 0.5)
        points = [
            (at + offset, curve["mean"], curve["lower"], curve["upper"])
            for at, row in enumerate(rows)
            for curve in row
            if curve.source.label == label
        ]
        height, mean, lower, upper = np.reshape(points, (-1, 4)).T
        axes.hlines(height, lower, upper, color=color, linewidth=1.6)
        axes.plot(mean, height, "o", color=color, markersize=4)
    names = [
        ", ".join(_as_label(name) for name in (row[0].term, row[0].group) if name)
        + " (no result)" * all(np.isnan(curve["mean"]) for curve in row)
        for row in rows
    ]
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.3, -0.7)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color="0.92")
    axes.set_axisbelow(True)
    left, right = axes.get_xlim()
    if left < 0 < right:
        axes.axvline(0, color="0.5", linewidth=0.8, zorder=1)
    _style_axes(axes)


def _panels(
    figure: Figure, curves: list[Curve], views: Sequence[Callable[[Axes, Curve, str], None]]
) -> int:
    """A panel per term and view. Groups share it if there are colours enough to tell them apart."""
    several = len({curve.source.label for curve in curves}) > 1
    apart = len({(curve.source.label, curve.group) for curve in curves}) > MAX_COLORS

    def label(curve: Curve) -> str:
        names = (curve.source.label * several, curve.group * (not apart))
        return ", ".join(filter(None, names))

    gathered = _gather(curves, lambda curve: (curve.term, curve.group * apart))
    panels = list(gathered.items())[: MAX_PANELS // len(views)]
    labels = dict.fromkeys(label(curve) for _, own in panels for curve in own)
    colors = {name: f"C{place}" for place, name in enumerate(labels)}
    count = len(panels) * len(views)
    across = min(count, 2 if count == 4 else 3 if count <= 9 and len(views) == 1 else 4)
    down = -(-count // across)
    figure.set_size_inches(max(3.3 * across, 5), 2.2 * down + 0.9)
    for place in range(count):
        names, own = panels[place // len(views)]
        axes = figure.add_subplot(down, across, place + 1)
        axes.set_title("\n".join(_as_label(name, 40) for name in names if name), fontsize=9)
        _style_axes(axes)
        fitted = [curve for curve in own if not np.isnan(curve["mean"])]
        for curve in fitted:
            views[place % len(views)](axes, curve, colors[label(curve)])
        if not fitted:
            axes.text(0.5, 0.5, "no result", ha="center", transform=axes.transAxes)
            axes.set_axis_off()
    _legend(figure, colors)
    return sum(len(own) for _, own in panels)


def _density(axes: Axes, curve: Curve, color: str) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    roots = curve.of(curve.source.widened)
    roots = roots[~np.isnan(roots)]
    if roots.min() == roots.max():
        axes.axvline(curve["mean"], color=color)
        return
    if curve.source.sample.normal_sd is None:
        grid, density = _kernel_density(roots)
    else:
        sd = np.hypot(curve["sd"], curve["center_se"])
        grid = sd * np.linspace(-4, 4, 200)
        density = np.exp(-((grid / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
    axes.plot(curve["estimate"] + grid, density, color=color)
    area = axes.fill_between(curve["estimate"] + grid, density, color=color, alpha=0.15, lw=0)
    area.sticky_edges.y.append(0)


def _kernel_density(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A binned Gaussian kernel estimate, whose bandwidth and range ignore a few wild draws."""
    low, first, third, high = np.quantile(roots, [0.002, 0.25, 0.75, 0.998])
    scale = min(roots.std(), (third - first) / 1.34) or roots.std()
    bandwidth = 1.06 * scale * len(roots) ** -0.2
    counts, edges = np.histogram(roots, 512, (low - 3 * bandwidth, high + 3 * bandwidth))
    step = edges[1] - edges[0]
    density = gaussian_filter1d(counts / (len(roots) * step), bandwidth / step, mode="constant")
    return edges[:-1] + step / 2, density


def _subsets(axes: Axes, curve: Curve, color: str, column: str) -> None:
    """Each subset's own "estimate" or "sd" as a point, and the combined one as a line."""
    sample = curve.source.sample
    if column == "estimate" and sample.subset_estimates is not None:
        values = curve.of(sample.subset_estimates)
    elif column == "sd" and sample.subset_sizes is not None:
        values = Batches.of(curve.of(sample.roots), sample.subset_sizes).sds[0]
    else:
        return
    size = 4 if len(values) <= 100 else 1.5
    axes.plot(np.arange(1, len(values) + 1), values, "o", color=color, markersize=size, alpha=0.7)
    axes.axhline(curve[column], color=color, linewidth=1)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="subset", ylabel="posterior sd" if column == "sd" else column)


def _history(axes: Axes, curve: Curve, color: str, by_time: bool) -> None:
    across = np.array(
        [step.elapsed if by_time else 100 * step.coverage for step in curve.source.run.steps]
    )
    mean, lower, upper = (
        np.array([curve.of(summary[name]) for summary in curve.source.history])
        for name in ("mean", "lower", "upper")
    )
    axes.plot(across, mean, color=color)
    axes.fill_between(across, lower, upper, color=color, alpha=0.2, linewidth=0)
    # A lossless run has only its last point, which a line would not show.
    axes.plot(across[-1], mean[-1], "o", color=color, markersize=4)
    axes.vlines(across[-1], lower[-1], upper[-1], color=color)
    axes.set_xlabel("seconds" if by_time else "sample coverage (%)")
