"""`by` and `cluster`."""

import dask
import numpy as np
import pandas as pd
import pytest

import bbdask as bb
from tests.methods.support import (
    METHODS,
    STRICT,
    assert_draws_agree,
    assert_same,
    people,
    quick,
    sd_error,
    summary,
    warned,
)

pytestmark = STRICT
every_method = pytest.mark.parametrize("method", METHODS)
PRECISE = {
    "lossless": {"draws": 4000},
    "blbb": {"draws": 1000, "subset_size": 100},
    "sdbb": {"draws": 1000, "subset_size": 100},
    "asymptotic": {"draws": 4000},
}
IDS = {
    "text": lambda site: "site №" + site.astype(str),
    "int64": lambda site: site + (2**63 - 500),  # all one value as floats
    "uint64": lambda site: site.astype(np.uint64) + np.uint64(2**64 - 500),
    "negative": lambda site: -site * 2**32,
}


def ratio_influence(frame, arm, top, bottom, cluster):
    """Each cluster's influence on one arm's ratio: the delta method."""
    totals = frame[[top, bottom]].mul(frame["arm"] == arm, axis=0).groupby(frame[cluster]).sum()
    ratio = totals[top].sum() / totals[bottom].sum()
    return ratio, (totals[top] - ratio * totals[bottom]) / totals[bottom].sum()


def test_an_ab_test_is_two_lines():
    frame = people().assign(arm=np.where(people()["user"] % 2, "b", "a"))
    post = bb.bootstrap(
        bb.Ratio("visits", "v"), frame, by="arm", cluster="user", draws=4000, seed=0
    )
    lift = post.apply(lambda d: d.sel(arm="b") / d.sel(arm="a") - 1).summary()
    (a, of_a), (b, of_b) = (ratio_influence(frame, arm, "visits", "v", "user") for arm in "ab")
    assert lift["estimate"].item() == pytest.approx(b / a - 1)
    want = b / a * np.linalg.norm(of_b / b - of_a / a)
    assert lift["sd"].item() == pytest.approx(want, rel=sd_error(4000))


@every_method
def test_groups_that_share_clusters_are_drawn_jointly(method):
    frame = people().assign(one=1.0, y=lambda f: f["y"] + f["site"] % 5)
    post = quick(method, bb.Mean("y"), frame, by="arm", cluster="site", **PRECISE[method])
    (_, of_a), (_, of_b) = (ratio_influence(frame, arm, "y", "one", "site") for arm in "ab")
    want = np.linalg.norm(of_a - of_b)
    assert want < 0.85 * np.linalg.norm([of_a, of_b])  # what independent draws would give
    gap = post.apply(lambda d: d.sel(arm="b") - d.sel(arm="a")).summary()
    assert gap["sd"].item() == pytest.approx(want, rel=sd_error(len(post.draws)))


def test_a_group_gets_the_draws_it_would_get_alone():
    model, frame = bb.Linear("y ~ x"), people()
    joint = quick("lossless", model, frame, by="arm", cluster="site").draws
    alone = quick("lossless", model, frame[frame["arm"] == "b"], cluster="site").draws
    np.testing.assert_allclose(joint.sel(arm="b"), alone, atol=1e-6)


@every_method
@pytest.mark.parametrize(
    "labels",
    [
        [7, -2],
        [0.5, 0.25],
        [True, False],
        pd.to_datetime(["2020-02-01", "2020-01-01"]),
        pd.to_datetime(["2020-02-01", "2020-01-01"], utc=True),
        pd.Categorical(["low", "high"], ["low", "unused", "high"]),
        pd.array([7, -2], "Int64"),
    ],
    ids=lambda labels: str(pd.Series(labels).dtype),
)
def test_kinds_of_group_labels(method, labels):
    frame = people().assign(kind=pd.Series(labels).take(people()["site"] % 2).array)
    got = summary(quick(method, bb.Mean("y"), bb.table(frame, chunk_rows=900), by="kind"))
    np.testing.assert_allclose(got["estimate"], frame.groupby("kind", observed=True)["y"].mean())


@pytest.mark.parametrize("compute", [True, False])
def test_more_groups_than_one_sweep_serves(compute):
    frame = people().assign(region=people()["site"] // 2)
    post = quick("lossless", bb.Mean("y"), frame, by="region", draws=4, compute=compute)
    post = post if compute else post.compute()
    want = bb.Statistic(lambda f, w: np.bincount(f.region, w * f.y) / np.bincount(f.region, w))
    np.testing.assert_allclose(
        post.draws[:, 0], quick("lossless", want, frame, draws=4).draws, 0, 1e-5
    )


@every_method
def test_a_group_too_small_to_fit_is_named_and_the_others_kept(method):
    frame = people().assign(arm=lambda f: f["arm"].mask(f.index < 2, "tiny"))
    post = warned(
        "arm=tiny.*could not be fitted", quick, method, bb.Linear("y ~ x + d"), frame, by="arm"
    )
    table = summary(post)
    assert table.loc["tiny", ["mean", "sd", "estimate"]].isna().all(axis=None)
    want = summary(quick("lossless", bb.Linear("y ~ x + d"), frame[2:], by="arm"))
    np.testing.assert_allclose(table["estimate"][:6], want["estimate"])
    assert (table["sd"][:6] > 0).all()


@every_method
def test_rows_without_a_group_or_cluster_are_dropped_and_counted(method):
    frame = people().astype({"site": "Int64"})
    frame.loc[:4, "arm"], frame.loc[10:16, "site"] = None, pd.NA
    post = quick(method, bb.Mean("y"), frame, by="arm", cluster="site")
    assert (post.n, post.n_dropped, post.sample_coverage) == (2388, 12, 1)
    np.testing.assert_allclose(summary(post)["estimate"], frame.dropna().groupby("arm")["y"].mean())


@every_method
@pytest.mark.parametrize("kind", IDS)
def test_cluster_draws_do_not_depend_on_row_order(method, kind):
    frame = people().assign(site=IDS[kind](people()["site"]))
    tables = [frame, bb.table(frame.sort_values("y"), chunk_rows=700)]
    assert_draws_agree(*(quick(method, bb.Mean("y"), t, cluster="site", draws=20) for t in tables))


@pytest.mark.parametrize("kind", IDS)
def test_clusters_share_one_weight_and_are_the_same_in_other_processes(kind, client):
    frame = people().assign(site=IDS[kind](people()["site"]))
    distinct = bb.Statistic(lambda f, w: [len(set(w)) > 395, len({*zip(f.site, w, strict=True)})])
    rows = bb.table(frame, chunk_rows=700)
    remote = quick("lossless", bb.Mean("y"), rows, cluster="site")
    with dask.config.set(scheduler="sync"):
        assert_same(remote, quick("lossless", bb.Mean("y"), rows, cluster="site"))
        assert (quick("lossless", distinct, rows, cluster="site", draws=4).draws == [1, 400]).all()


@pytest.mark.parametrize("method", ["blbb", "sdbb"])
@pytest.mark.parametrize("stored", [None, "rows", "site"])
def test_subsets_are_whole_clusters(method, stored, tmp_path):
    rows = people()[["site", "y"]]
    if stored:
        rows = bb.shuffle(
            rows, tmp_path / "s", cluster="site" if stored == "site" else None, seed=0
        )
    seen = []

    def record(frame, w):
        seen.append(frame["site"].value_counts().tolist())
        return w @ frame["y"]

    quick(
        method, bb.Statistic(record), rows, cluster="site", subset_size=50, draws=4, shuffled=True
    )
    # The check of the centre also fits halves of subsets, of whole clusters too.
    assert seen[0] == [6] * 50
    assert all(sizes == [6] * len(sizes) for sizes in seen)
    halves = [len(sizes) for sizes in seen if len(sizes) != 50]
    assert sum(halves) == 25 * len(halves) > 0


@pytest.mark.parametrize("method", ["blbb", "sdbb"])
def test_a_store_of_clusters_is_no_shuffle_of_rows(method, tmp_path):
    frame = people()[["site"]].assign(y=people()["site"] % 7)
    store = bb.shuffle(frame, tmp_path / "store", cluster="site", seed=0)
    sizes = bb.Statistic(lambda f, w: f["site"].nunique())
    post = warned("biases 'value'", quick, method, sizes, store, subset_size=300, draws=4)
    assert post.draws.min() > 150


@pytest.mark.parametrize("method", ["lossless", "blbb", "asymptotic"])
def test_an_arm_with_no_events_warns(method):
    frame = people().assign(y=(people()["arm"] == "b") * (people()["x"] > 0))
    with pytest.warns(bb.BBDaskWarning, match="'y in arm=a' has no spread"):
        getattr(bb, method)(bb.Mean("y"), frame, by="arm", seed=0)


def test_a_lift_over_a_mean_of_draws_is_refused():
    post = bb.lossless(bb.Mean("y"), people(), by="arm", seed=0)
    with pytest.raises(bb.BBDaskError, match="mixes draws"):
        post.apply(lambda d: d.sel(arm="b") / d.sel(arm="a").mean() - 1)
    with pytest.raises(bb.BBDaskError, match="arm= takes 'a', 'b'"):
        post.apply(lambda d: d.sel(arm="B"))
