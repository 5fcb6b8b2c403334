import pickle
import subprocess
import sys
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from bbdask.posterior.diagnostics import Check, Diagnostics
from bbdask.posterior.record import Step


@pytest.mark.parametrize(
    ("by", "in_summary", "in_draws", "in_dataset"),
    [
        ("arm", "arm", "arm", "arm"),
        ("chain", "chain", "chain", "chain_group"),
        ("theta", "theta", "theta", "theta_group"),
        ("draw", "draw", "draw_group", "draw_group"),
        ("term", "term_group", "term_group", "term_group"),
    ],
)
def test_groups_are_labelled(make, normal, by, in_summary, in_draws, in_dataset):
    post = make(normal((50, 2, 3)), [[1, 2, 3], [4, 5, 6]], by=by, groups=("z", "a"))
    assert post.summary().index.names == [in_summary, "term"]
    assert post.summary().loc[("a", "t1"), "estimate"] == 5
    assert post.draws.dims == ("draw", "term", in_draws)
    mean = post.draws.sel({in_draws: "a", "term": "t1"}).mean().item()
    assert mean == pytest.approx(post.summary().loc[("a", "t1"), "mean"])
    assert post.to_xarray()["theta"].dims == ("chain", "draw", "term", in_dataset)
    pd.testing.assert_frame_equal(post.apply(lambda d: d).summary(), post.summary())


def test_history_is_what_a_run_stopped_there_would_give(make, stopped_early):
    history, columns = stopped_early.history, ["mean", "sd", "lower", "upper", "center_se"]
    assert list(history) == ["elapsed", "sample_coverage", "draws", "group", "term", *columns]
    assert history.query("draws == 0")[columns].isna().all(axis=None)
    last = history.query("draws == 120").set_index(["group", "term"])[columns]
    np.testing.assert_allclose(last, stopped_early.summary().loc[last.index, columns])
    sample = stopped_early._sample
    sizes = sample.subset_sizes[:2]
    shorter = make(
        sample.roots[:60, 1], sample.estimate[1] + 2, center_ratio=3, subset_sizes=sizes
    ).summary()
    np.testing.assert_allclose(
        history.query("draws == 60 and group == 'b'")[columns], shorter[columns]
    )


def test_history_without_subsets_takes_the_first_draws(make, normal):
    roots = normal(100)
    step = Step(elapsed=1, coverage=0.1, draws=40, estimate=np.ones((1, 1)))
    history = make(roots, run={"steps": (step,)}).history
    assert history["mean"].item() == pytest.approx(1 + roots[:40].mean())
    assert make(roots).history.empty


def test_history_has_no_interval_until_the_draws_reach_its_tails(make, normal):
    steps = [Step(elapsed=1, coverage=0.1, draws=k, estimate=np.ones((1, 1))) for k in (24, 25)]
    history = make(normal(100), run={"steps": tuple(steps)}).history
    assert history["lower"].isna().tolist() == [True, False]
    assert history["mean"].notna().all()


def test_what_is_handed_out_cannot_change_the_posterior(stopped_early):
    before = pickle.loads(pickle.dumps(stopped_early))
    stopped_early.draws[:] = 0
    stopped_early.to_xarray()["theta"][:] = 0
    stopped_early.options.clear()
    history = stopped_early.history
    history["mean"] = 0
    stopped_early.apply(lambda d: d.__imul__(2))
    assert stopped_early.draws.equals(before.draws)
    assert stopped_early.history.equals(before.history)
    assert stopped_early.subset_size == 50


def test_replay(stopped_early):
    options = f"draws=30, subsets=4, subset_size=50, by='arm', seed={2**64 - 1}"
    assert stopped_early.replay == f"bb.blbb(model, data, {options})"


def test_arviz_sees_the_centres_error(stopped_early):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arviz = pytest.importorskip("arviz")
        table = arviz.summary(stopped_early.to_xarray(), round_to="none")
    ours = stopped_early.summary().loc[("b", "Intercept")]
    theirs = table.loc["theta[Intercept, b]"].astype(float)
    assert theirs["mean"] == pytest.approx(ours["mean"], abs=0.01)
    assert theirs["sd"] == pytest.approx(np.hypot(ours["sd"], ours["center_se"]), rel=0.03)
    plain = stopped_early.to_xarray(center_error=False)["theta"]
    np.testing.assert_array_equal(plain[0], stopped_early.draws)


def test_repr_tells_the_story(stopped_early):
    text = repr(stopped_early)
    for part in (
        "12,345 used, 67 dropped, sample coverage 20%",
        "blbb, 4 subsets of 30 draws",
        "the budget ran out",
        "center_se",
        "Doubtful (leverage): a few rows carry the variance (terms: 'Intercept')",
        "Note (normality): asymptotic would serve",
        "Passed: agreement",
    ):
        assert part in text
    assert "the subsets agree" not in text


def test_repr_stays_short_and_keeps_the_digits_that_matter(make, normal):
    text = repr(make(0.02 * normal((100, 500)), 1e9 + 0.5))
    assert "1000000000.50" in text
    assert "460 more rows" in text
    assert len(text.splitlines()) < 50


def test_html_holds_names_as_text(make, normal):
    name = "<i>a & b</i>"
    post = make(
        normal((50, 1, 1)),
        terms=(name,),
        by=name,
        groups=(name,),
        run={"model": name, "reason": name, "method": name},
        checks=[Check(name, "note", name), Check(name, "ok", "")],
    )
    parser, tags, texts = HTMLParser(), [], []
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.handle_data = texts.append
    parser.feed(post._repr_html_())
    assert "i" not in tags
    assert "".join(texts).count(name) == 9


def test_diagnostics(stopped_early):
    diagnostics = stopped_early.diagnostics
    assert not diagnostics.ok
    assert diagnostics.doubtful == (diagnostics["leverage"],)
    assert diagnostics.to_frame().loc["agreement"].tolist() == ["ok", "the subsets agree", (), 0.4]
    assert "Skipped (order): the store is shuffled" in repr(diagnostics)
    assert Diagnostics([]).ok
    assert Diagnostics([]).to_frame().empty
    assert not Diagnostics([Check("a", "doubtful", "x"), Check("a", "ok", "y")]).ok


def test_a_summary_imports_nothing_heavy(stopped_early, tmp_path):
    stopped_early.save(tmp_path / "post")
    code = (
        "import sys, bbdask; post = bbdask.load(sys.argv[1]); post.summary(); repr(post);"
        "print({'xarray', 'scipy.stats', 'matplotlib', 'dask', 'numba'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "post"], capture_output=True)
    assert done.stdout.strip() == b"set()", done.stderr
