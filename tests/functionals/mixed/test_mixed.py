"""Mixed at the level of the protocol, against statsmodels, closed forms and dense algebra."""

import pickle
import tracemalloc
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from statsmodels.regression.mixed_linear_model import MixedLM

from bbdask.errors import FitError, InputError, InputTypeError
from bbdask.functionals.linalg import products
from bbdask.functionals.mixed import likelihood as mixed_likelihood
from bbdask.functionals.mixed import subjects as mixed_subjects
from bbdask.functionals.mixed.model import Mixed
from bbdask.functionals.protocol import Block, Layout
from bbdask.rounds import answer_here, run, run_here
from bbdask.weights.tiles import AtomWeights, KeyedWeights

MODEL = Mixed("y ~ x", groups="school")


@dataclass(frozen=True)
class Panel:
    """The random terms are the columns `random` of x, and the fixed ones its first `fixed`."""

    x: np.ndarray
    y: np.ndarray
    group: np.ndarray
    random: tuple = (0,)
    fixed: int | None = None
    scale: np.ndarray | None = None  # by group
    shape: float = 1.0

    @property
    def z(self):
        return self.x[:, self.random]

    @property
    def terms(self):
        return self.x[:, : self.fixed]

    @property
    def layout(self):
        return Layout(
            {
                "random": tuple(f"x{j}" for j in self.random),
                "terms": tuple(f"x{j}" for j in range(self.terms.shape[1])),
                "outcome": ("y",),
            }
        )

    def take(self, rows):
        return replace(self, x=self.x[rows], y=self.y[rows], group=self.group[rows])

    def block(self):
        ids = (self.group.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        scale = None if self.scale is None else self.scale[self.group]
        data = np.ascontiguousarray(np.column_stack([self.z, self.terms, self.y]).T)
        data.flags.writeable = False
        return Block(data, KeyedWeights(ids, 7, self.shape, scale), ids)

    def blocks(self, count=1):
        return [self.take(self.group % count == part).block() for part in range(count)]

    def fit(self, blocks=1):
        return run_here(MODEL.fit(self.layout), self.blocks(blocks))

    def roots(self, draws, blocks=1):
        return run_here(self.fit(blocks).roots(draws), self.blocks(blocks))

    def dense(self, covariance):
        """Each group's [X y]ᵀV⁻¹[X y] and log det V for V = I + Z·covariance·Zᵀ, from V itself."""
        joined, z, grams, log_dets = np.column_stack([self.terms, self.y]), self.z, [], []
        for label in np.unique(self.group):
            rows = self.group == label
            v = np.eye(rows.sum()) + z[rows] @ covariance @ z[rows].T
            grams.append(joined[rows].T @ np.linalg.solve(v, joined[rows]))
            log_dets.append(np.linalg.slogdet(v)[1])
        return np.array(grams), np.array(log_dets)

    def deviance(self, covariance):
        grams, log_dets = self.dense(covariance)
        return log_dets.sum() - len(self.y) * np.log(np.linalg.inv(grams.sum(0))[-1, -1])

    def group_weights(self, draws):
        return self.block().weights.dense(draws)[:, np.unique(self.group, return_index=True)[1]]


def simulate(loadings, groups=150, sizes=None, seed=0, columns=4):
    """Groups of 1 to 9 rows, whose effects are `loadings` times standard normals."""
    rng, loadings = np.random.default_rng(seed), np.array(loadings, float)
    group = np.repeat(np.arange(groups), sizes or rng.integers(1, 10, groups))
    x = rng.normal(size=(len(group), columns)) + rng.normal(size=(groups, columns))[group]
    x[:, 0], x[:, -1] = 1, rng.normal(size=groups)[group]
    effects = rng.normal(size=(groups, loadings.shape[1])) @ loadings.T
    y = x @ np.arange(columns) + (x[:, : len(loadings)] * effects[group]).sum(1)
    return Panel(x, y + rng.normal(size=len(y)), group, tuple(range(len(loadings))))


def relative(fit):
    return fit.random_covariance / fit.residual_variance


def gls(grams, weights):
    total = np.tensordot(weights, grams, 1)
    return np.linalg.solve(total[..., :-1, :-1], total[..., :-1, -1:])[..., 0]


def standard_errors(fit):
    return np.sqrt(np.diag(run_here(fit.model_covariance(), [])))


def assert_same_fit(got, want):
    assert np.abs((got.estimate - want.estimate) / standard_errors(want)).max() < 1e-4
    assert_allclose(got.residual_variance, want.residual_variance, rtol=1e-4)
    assert_allclose(got.random_covariance, want.random_covariance, atol=2e-4, rtol=1e-4)


def assert_same_draws(got, want, spread):
    assert np.abs((got - want) / spread).max() < 1e-3


def requests_of_fit(panel, blocks):
    seen = []

    def answer(request):
        seen.append(pickle.dumps(answer_here(pickle.loads(pickle.dumps(request)), blocks)))
        return pickle.loads(seen[-1])

    return run(MODEL.fit(panel.layout), answer), seen


INTERCEPT, SLOPE = [[1.5]], [[1.2, 0], [0.4, 0.7]]
MODELS = {
    "intercept": simulate(INTERCEPT),
    "slope": simulate(SLOPE),
    "two slopes": simulate([[1, 0, 0], [0.3, 0.8, 0], [-0.4, 0.2, 0.6]]),
    "slope alone": replace(simulate([[0], [1]]), random=(1,)),
    "slope that is not a fixed effect": replace(simulate(SLOPE), fixed=1),
}
each_model = pytest.mark.parametrize("panel", MODELS.values(), ids=MODELS)


@each_model
def test_the_fit_is_statsmodels_maximum_likelihood(panel):
    fit = panel.fit(blocks=3)
    with warnings.catch_warnings(action="ignore"):
        want = MixedLM(panel.y, panel.terms, panel.group, panel.z).fit(reml=False, gtol=1e-7)
    assert_allclose(fit.estimate, want.fe_params, atol=1e-4)
    assert_allclose(fit.residual_variance, want.scale, rtol=1e-4)
    assert_allclose(fit.random_covariance, want.cov_re, atol=1e-3)
    # statsmodels inverts the information of β and V together; with V held fixed, β's block is all.
    fixed = slice(len(fit.terms))
    covariance = np.linalg.inv(np.linalg.inv(want.cov_params())[fixed, fixed])
    got = run_here(fit.model_covariance(), [])
    assert_allclose(got, covariance, atol=2e-4 * covariance.max())


def test_a_balanced_one_way_layout_has_its_closed_form():
    panel = replace(simulate(INTERCEPT, groups=400, sizes=5), fixed=1)
    table, fit = panel.y.reshape(400, 5), panel.fit()
    within, of_means = table.var(axis=1, ddof=1).mean(), table.mean(axis=1).var()
    assert_allclose(fit.estimate, [table.mean()], atol=1e-12)
    assert_allclose(fit.residual_variance, within, rtol=1e-5)
    assert_allclose(fit.random_covariance, [[of_means - within / 5]], rtol=1e-5)
    assert_allclose(standard_errors(fit), [np.sqrt(of_means / 400)], rtol=1e-5)


@each_model
@pytest.mark.parametrize("draws", [[5], [0, 2, 9], range(40)], ids=["one", "few", "many"])
def test_each_draw_is_a_float64_refit(panel, draws):
    scale = np.random.default_rng(1).integers(0, 4, 150) / 2
    panel, draws = replace(panel, scale=scale, shape=3.0), np.array(draws)
    fit = panel.fit(blocks=2)
    want = gls(panel.dense(relative(fit))[0], panel.group_weights(draws))
    got = fit.estimate + panel.roots(draws, blocks=2)
    assert_same_draws(got, want, standard_errors(fit) / 3**0.5)


@each_model
def test_influence_and_model_covariance_are_those_of_gls(panel):
    panel = replace(panel.take(np.random.default_rng(0).permutation(len(panel.y))), shape=5.0)
    fit = panel.fit()
    grams = panel.dense(relative(fit))[0]
    bread = np.linalg.inv(grams.sum(0)[:-1, :-1])
    got = np.zeros((150, len(fit.terms)))
    np.add.at(got, panel.group, run_here(fit.influence(), [])(panel.block()).T)
    assert_allclose(got, grams[:, :-1] @ np.append(-fit.estimate, 1) @ bread / 5, atol=1e-11)
    covariance = run_here(fit.model_covariance(), [])
    assert_allclose(covariance, bread * fit.residual_variance, atol=1e-12)


@each_model
def test_row_order_blocks_and_slabs_do_not_matter(panel, monkeypatch):
    draws = np.arange(600)
    fit, roots = panel.fit(), panel.roots(draws)
    monkeypatch.setattr(mixed_subjects, "SLAB_CELLS", 1)
    scattered = panel.take(np.random.default_rng(0).permutation(len(panel.y)))
    for blocks in (1, 7):
        assert_same_fit(scattered.fit(blocks), fit)
        assert_same_draws(scattered.roots(draws, blocks), roots, roots.std(0))


def test_draws_too_many_for_one_sweep_are_the_same():
    panel = simulate(INTERCEPT, groups=200, columns=101)
    draws = np.arange(products.MAX_DRAW_SUMS // products.pair_count(102) + 20)
    roots = panel.roots(draws)
    assert_same_draws(roots[-3:], panel.roots(draws[-3:]), roots.std(0))


@pytest.mark.parametrize("loadings", [INTERCEPT, SLOPE, [[1], [1]], [[0], [0]]])
def test_a_table_too_large_to_summarise_takes_a_few_more_sweeps(loadings, monkeypatch):
    panel = simulate(loadings, groups=2000)
    kept, totals = requests_of_fit(panel, panel.blocks(3))
    assert len(totals) == 2
    monkeypatch.setattr(mixed_likelihood, "MAX_KEPT", 50)
    swept, totals = requests_of_fit(panel, panel.blocks(3))
    assert 2 < len(totals) <= 10
    assert max(map(len, totals)) < 4000
    assert_same_fit(swept, kept)


def test_groups_of_equal_design_pool_into_one_small_total(monkeypatch):
    intercepts, waves = simulate(INTERCEPT, groups=3000), simulate(SLOPE, groups=3000, sizes=4)
    waves.x[:, 1] = np.tile(np.arange(4), 3000)
    for panel in (intercepts, waves):
        panel = replace(panel, scale=np.random.default_rng(0).exponential(size=3000))
        monkeypatch.setattr(mixed_likelihood, "MAX_KEPT", 0)
        swept = panel.fit()
        monkeypatch.setattr(mixed_likelihood, "MAX_KEPT", 6000)
        pooled, totals = requests_of_fit(panel, panel.blocks(2))
        assert len(totals) == 2
        assert_same_fit(pooled, swept)


def test_memory_does_not_grow_with_the_number_of_groups(monkeypatch):
    monkeypatch.setattr(mixed_likelihood, "MAX_KEPT", 1000)
    panel, peaks = simulate(SLOPE, groups=2000), []
    panel.roots(np.arange(8))  # compile
    for count in (2, 20):
        blocks = [panel.block()] * count
        tracemalloc.start()
        run_here(run_here(MODEL.fit(panel.layout), blocks).roots(np.arange(8)), blocks)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_weights_count_a_group_that_many_times_at_any_scale(size):
    panel, counts = MODELS["slope"], np.random.default_rng(2).integers(0, 4, 150)
    copies = [np.flatnonzero(counts[panel.group] > copy) for copy in range(3)]
    repeated = panel.take(np.concatenate(copies))
    labels = np.concatenate([panel.group[rows] + 150 * i for i, rows in enumerate(copies)])
    want = replace(repeated, group=labels).fit()
    assert_same_fit(replace(panel, scale=counts * size).fit(blocks=50), want)


def test_a_priors_atoms_are_groups_of_one_row_in_one_draw():
    panel, atoms = MODELS["slope"], simulate(SLOPE, groups=30, sizes=1, seed=5)
    owner, mass = np.repeat([0, 3, 4], 10), np.random.default_rng(0).exponential(size=30)
    blocks = [panel.block(), replace(atoms.block(), weights=AtomWeights(owner, mass))]
    fit = panel.fit()
    grams = np.concatenate([part.dense(relative(fit))[0] for part in (panel, atoms)])
    for draws in (np.arange(8), np.array([1, 3])):
        weights = np.hstack([panel.group_weights(draws), (owner == draws[:, None]) * mass])
        got = fit.estimate + run_here(fit.roots(draws), blocks)
        assert_same_draws(got, gls(grams, weights), standard_errors(fit))


def test_groups_that_do_not_differ_give_least_squares():
    panel = simulate([[0]], sizes=4)
    noise = np.random.default_rng(0).normal(size=(150, 4))
    y = panel.x.sum(1) + (noise - noise.mean(1, keepdims=True)).ravel()
    fit = replace(panel, y=y).fit()
    assert fit.random_covariance[0, 0] < 1e-8
    assert_allclose(fit.estimate, np.linalg.lstsq(panel.x, y)[0], atol=1e-8)


@pytest.mark.parametrize(
    "loadings", [[[0], [0]], [[1], [0]], [[0], [1]], [[1], [1]], [[1], [-1]], [[3], [-1], [0.5]]]
)
def test_an_optimum_on_the_boundary_is_reached(loadings):
    size, singular = len(loadings), 0
    for seed in range(4):
        panel = simulate(loadings, groups=15, seed=seed)
        found = relative(panel.fit())
        spectrum = np.linalg.eigvalsh(found)
        singular += spectrum[0] < 1e-6

        def deviance(flat, panel=panel):
            return panel.deviance(flat.reshape(size, size) @ flat.reshape(size, size).T)

        near = np.linalg.cholesky(found + 1e-3 * np.eye(size)).ravel()
        assert spectrum[0] > -1e-12
        assert panel.deviance(found) < minimize(deviance, near, tol=1e-3).fun + 1e-6
    assert singular


def test_rough_small_samples_converge_to_a_local_optimum():
    rng = np.random.default_rng(0)
    for seed in range(60):
        size = rng.integers(1, 4)
        loadings = rng.normal(size=(size, size)) * rng.choice([0, 0.1, 1, 5], size)
        panel = simulate(loadings, groups=25, seed=seed)
        noise = rng.standard_t(2, len(panel.y)) * rng.lognormal(size=25)[panel.group]
        panel = replace(panel, y=panel.y + noise)
        found = relative(panel.fit())
        least = panel.deviance(found) - 1e-7
        for way in rng.normal(size=(3, size, size)) * 1e-3:
            assert panel.deviance(found + way @ way.T) > least
            for turn in (np.eye(size) + way, np.eye(size) - way):
                assert panel.deviance(turn @ found @ turn.T) > least


def test_a_slope_on_a_label_of_the_group_gives_two_variances():
    """Three parameters of G make only two variances, so the likelihood has a flat ridge."""
    panel = simulate(INTERCEPT, sizes=4)
    panel.x[:, 1] = panel.group % 2
    panel = replace(panel, random=(0, 1))
    want = minimize(
        lambda sd: panel.deviance(
            sd[0] ** 2 * np.array([[1, -1], [-1, 1]]) + np.diag([0, sd[1] ** 2])
        ),
        [1, 1],
    )
    assert_allclose(panel.deviance(relative(panel.fit())), want.fun, atol=1e-6, rtol=0)


@pytest.mark.parametrize("gap", [1e3, 1e6])
def test_groups_far_apart_give_the_within_estimator(gap):
    panel = simulate([[gap]], sizes=4)

    def demeaned(values):
        table = values.reshape(150, 4, -1)
        return (table - table.mean(1, keepdims=True)).reshape(600, -1)

    slopes, squares, *_ = np.linalg.lstsq(demeaned(panel.x[:, 1:3]), demeaned(panel.y))
    fit = panel.fit(blocks=2)
    assert_allclose(fit.estimate[1:3], slopes[:, 0], atol=1e-4)
    assert_allclose(fit.residual_variance, squares[0] / 450, rtol=1e-4)
    assert_allclose(fit.random_covariance, gap**2, rtol=0.35)


@pytest.mark.parametrize("change", ["outcome", "timestamp", "year squared"])
def test_large_offsets_change_nothing(change):
    panel, draws = simulate(SLOPE), np.arange(50)
    panel.x[:, 1] = np.round(panel.x[:, 1] * 3)
    panel.x[:, 2] = panel.x[:, 1] ** 2
    x, y, same = panel.x.copy(), panel.y, slice(1, None)
    if change == "outcome":
        y = y + 1e9
    elif change == "timestamp":
        x[:, 1] += 1.7e9
    else:
        x[:, 1] += 2015
        x[:, 2], same = x[:, 1] ** 2, slice(2, None)
    moved, roots = replace(panel, x=x, y=y), panel.roots(draws)
    got, want = moved.fit(3).estimate + moved.roots(draws, 3), panel.fit().estimate + roots
    assert_same_draws(got[:, same], want[:, same], roots.std(0)[same])


@pytest.mark.parametrize("slopes", [[0, 0, 0, 0], [7.1, 0, 0, 0], [1, 2, 3, 4]])
def test_an_exact_fit_has_no_spread(slopes):
    panel = replace(MODELS["slope"], y=MODELS["slope"].x @ slopes)
    assert_allclose(panel.fit().estimate, slopes, atol=1e-13)
    assert_allclose(panel.roots(np.arange(10)), 0, atol=1e-13)
    assert not standard_errors(panel.fit()).any()


def test_the_first_sweep_does_not_depend_on_the_start():
    layout = MODELS["slope"].layout
    first, second = (next(MODEL.fit(layout, start)) for start in (None, np.ones(4)))
    assert pickle.dumps(first) == pickle.dumps(second)


BASE = MODELS["intercept"]
SUMMED = np.column_stack([BASE.x, BASE.x[:, 1] + BASE.x[:, 2]])
UNFIT = {
    "'school' has only one group": replace(BASE, group=0 * BASE.group),
    "only one group, and": replace(BASE, scale=np.eye(150)[np.bincount(BASE.group).argmax()]),
    "every group of 'school' has only one row": simulate(INTERCEPT, sizes=1),
    "no more rows than the random terms 'x0', 'x1'": simulate(SLOPE, sizes=2),
    "no variation in 'y'": replace(BASE, y=np.sin(BASE.group)),
    "no residual variance": replace(BASE, y=1e9 + np.sin(BASE.group) + BASE.x[:, 1]),
    "^term 'x4' is a linear combination of 'x1', 'x2'": replace(BASE, x=SUMMED),
    "random terms, term 'x4' is a linear": replace(BASE, x=SUMMED, random=(1, 2, 4), fixed=4),
    "sampling weight of zero": replace(BASE, scale=np.zeros(150)),
}


@pytest.mark.parametrize("message", UNFIT)
def test_rows_that_cannot_be_fitted_are_named(message):
    with pytest.raises(FitError, match=message):
        UNFIT[message].fit()


def test_a_fit_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(mixed_likelihood, "MAX_EVALUATIONS", 2)
    with pytest.raises(FitError, match="did not converge"):
        MODELS["slope"].fit()


def test_weights_that_differ_within_a_group_are_refused_for_the_whole_run():
    block, scale = BASE.block(), np.ones(len(BASE.y))
    scale[np.flatnonzero(np.diff(BASE.group) == 0)[-1]] = 1.001
    block = replace(block, weights=replace(block.weights, scale=scale))
    with pytest.raises(InputError, match="weights differ within a group") as caught:
        run_here(MODEL.fit(BASE.layout), [block])
    assert not isinstance(caught.value, FitError)


@pytest.mark.parametrize("count", [0, 21])
def test_too_few_or_too_many_random_terms_are_refused_before_any_sweep(count):
    with pytest.raises(InputError, match=f"makes {count} terms, but there must be 1 to 20"):
        next(MODEL.fit(replace(BASE, random=range(count)).layout))


@pytest.mark.parametrize("argument", ["formula", "groups", "random"])
def test_arguments_must_be_strings(argument):
    with pytest.raises(InputTypeError, match=f"{argument} must be a string"):
        Mixed(**{"formula": "y ~ x", "groups": "g", argument: ["a"]})
