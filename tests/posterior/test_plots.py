import sys

import numpy as np
import pytest
from scipy import stats

import bbdask as bb

pyplot = pytest.importorskip("matplotlib.pyplot")
pyplot.switch_backend("agg")
KINDS = ("intervals", "density", "subsets", "history", "coverage")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def bars(axes):
    return [segment[:, 0] for lines in axes.collections for segment in lines.get_segments()]


def test_intervals_are_the_summarys_and_stay_readable(make, normal):
    post = make(normal((500, 4)) * [1, 1e-4, 1, 1], [0, 0, 1e9, 2])
    figure = post.plot(level=0.8)
    names = [[label.get_text() for label in axes.get_yticklabels()] for axes in figure.axes]
    assert names == [["t0", "t3"], ["t1"], ["t2"]]
    np.testing.assert_allclose(bars(figure.axes[0]), post.interval(0.8).loc[names[0]])


def test_posteriors_side_by_side(make, normal):
    first, second = make(normal((500, 2))), make(normal(500), run={"method": "sdbb"})
    for compare, labels in [
        (second, ["lossless", "sdbb"]),
        ([second, second], ["lossless", "sdbb (2)", "sdbb (3)"]),
        ({"old": first, "_new": second}, ["old", "_new"]),
    ]:
        figure = first.plot(compare=compare)
        assert [text.get_text() for text in figure.legends[0].get_texts()] == labels
        assert len(bars(figure.axes[0])) == len(labels) + 1


@pytest.mark.parametrize("fields", [{}, {"normal_sd": 1}])
def test_the_density_includes_the_centres_error(make, normal, fields):
    figure = make(normal(50_000), 5, center_ratio=np.sqrt(3), **fields).plot("density")
    grid, density = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(grid, 5, 2), atol=0.008)


def test_history_and_subsets_show_the_runs_numbers(stopped_early):
    chosen = {"terms": "Intercept", "groups": ["b"]}
    history = stopped_early.history.query("term == 'Intercept' and group == 'b'")
    for kind, across in [("history", history.elapsed), ("coverage", 100 * history.sample_coverage)]:
        line = stopped_early.plot(kind, **chosen).axes[0].lines[0]
        np.testing.assert_allclose(line.get_data(), [across, history["mean"]])
    sds = stopped_early.plot("subsets", **chosen).axes[1].lines[0].get_ydata()
    draws = stopped_early.draws.sel(term="Intercept", arm="b").to_numpy()
    np.testing.assert_allclose(sds, draws.reshape(4, 30).std(1, ddof=1))


@pytest.mark.parametrize("kind", KINDS)
def test_dollars_constants_and_failures_are_drawn(stopped_early, kind):
    name = r"$\nosuchcommand$"
    with pytest.warns(bb.BBDaskWarning, match="not finite"):
        post = stopped_early.apply(lambda d: {name: d[:, 0], "c": 0 * d[:, 0], "x": d[:, 0] / 0})
    figure = post.plot(kind, compare={name: post, "other": post})
    figure.canvas.draw()  # fails if the name is read as maths
    assert "nosuchcommand" in figure.legends[0].get_texts()[0].get_text()


def test_what_does_not_fit_is_owned_up_to(make, normal):
    with pytest.warns(bb.BBDaskWarning, match="showing 24 of 300"):
        figure = make(normal((50, 300))).plot("density")
    assert "showing 24 of 300" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "pie"}, "density"),
        ({"kind": "subsets"}, "needs a run with subsets"),
        ({"kind": "history"}, "needs a run with a history"),
        ({"terms": ["t9"]}, "its terms are 't0'"),
        ({"terms": []}, "nothing to plot"),
        ({"groups": ["a"]}, "without by="),
        ({"compare": [1]}, "takes posteriors"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_requests_leave_no_figure(make, normal, options, message):
    with pytest.raises(bb.BBDaskError, match=message):
        make(normal(50)).plot(**options)
    assert not pyplot.get_fignums()


def test_a_missing_matplotlib_names_the_extra(make, normal, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(bb.BBDaskError, match=r"\[plot\]"):
        make(normal(50)).plot()
