import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxwage import inequality
from jaxwage.errors import InputError
from jaxwage.inequality.names import METHODS
from jaxwage.numerics.resampling import draw_seeds, resample_counts
from jaxwage.numerics.status import Status
from jaxwage.numerics.survey import survey_design
from tests.inequality import oracle

KEY = jax.random.key(0)
BOTH = inequality.Theil(), inequality.Gini()
ROW = np.arange(50)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"weights": 1 + ROW % 4},
        {"weights": 1 + ROW % 4, "strata": ROW // 25, "cluster": ROW // 5, "max_clusters": 10},
    ],
    ids=lambda design: "-".join(design) or "plain",
)
def test_each_draw_is_the_estimate_of_its_resample(first50, design):
    """Write the resamples out, row by row, and estimate each as a survey of its own."""
    found = inequality.bootstrap(KEY, first50, index=BOTH, draws=12, **design)
    labels = {name: design[name] for name in design if name != "weights"}
    units = survey_design(jnp.ones(50, bool), **labels)
    size = 5 if "cluster" in design else 1
    for draw, counts in enumerate(np.asarray(resample_counts(draw_seeds(KEY, 12), units))):
        rows = (size * np.repeat(np.arange(len(counts)), counts)[:, None] + np.arange(size)).ravel()
        weights, strata = design.get("weights", ROW * 0 + 1)[rows], design.get("strata", ROW * 0)
        for index, result in zip(BOTH, found, strict=True):
            own = index.estimate(first50[rows], weights, strata=strata[rows], cluster=ROW // size)
            ratio = (own.estimate - result.estimate) / own.std_error
            assert result.t_ratios[draw] == pytest.approx(float(ratio), rel=1e-8)


def test_the_papers_formulas(first50):
    test = inequality.bootstrap_test(KEY, first50, 0.12)
    estimate, error = float(test.estimate), float(test.std_error)
    draws, t = np.sort(estimate + test.deviations), np.sort(test.t_ratios)
    gap, far = estimate - 0.12, np.sort(np.abs(draws - estimate))

    def doubled(values, observed):
        return 2 * (1 + min((values >= observed).sum(), (values <= observed).sum())) / 1000

    expected = {
        "percentile": (doubled(draws, 0.12), draws[24], draws[974]),
        "basic": (doubled(draws - estimate, gap), *(2 * estimate - draws[[974, 24]])),
        "basic_symmetric": ((1 + (far >= gap).sum()) / 1000, *(estimate + far[949] * np.r_[-1, 1])),
        "studentized": (doubled(t, gap / error), *(estimate - error * t[[974, 24]])),
        "studentized_symmetric": (
            (1 + (np.abs(t) >= gap / error).sum()) / 1000,
            *(estimate + error * np.sort(np.abs(t))[949] * np.r_[-1, 1]),
        ),
        "normal": (0.2003118, *(estimate + error * 1.959963985 * np.r_[-1, 1])),
    }
    for method in METHODS:
        found = test.p_values[method], *test.interval(method)
        np.testing.assert_allclose(
            found, expected[method], rtol=1e-4 if method == "normal" else 1e-12
        )


@pytest.mark.parametrize("method", METHODS)
def test_an_interval_holds_the_values_that_are_not_rejected(first50, method):
    found = inequality.bootstrap_test(KEY, first50, 0.12)
    low, high = found.interval(method, level=0.8765)
    inside = [found.p_value(value, method) for value in (low + 1e-9, high - 1e-9)]
    outside = [found.p_value(value, method) for value in (low - 1e-9, high + 1e-9)]
    assert min(inside) > 0.1235 >= max(outside)


def test_resamples_of_equal_wages_have_infinite_t_ratios():
    for found in inequality.bootstrap(KEY, np.array([7.1, 7.1, 7.1, 9.3]), index=BOTH):
        share = np.isneginf(found.t_ratios).mean()
        assert share == pytest.approx(0.75**4 + 0.25**4, abs=0.05)
        assert found.ok
        assert found.interval()[1] == np.inf


def test_resamples_of_zeros_are_counted_and_left_out():
    for found in inequality.bootstrap(KEY, np.array([0, 0, 3.3, 9.1]), index=BOTH):
        assert found.undefined == pytest.approx(999 / 16, abs=25)
        assert np.isfinite(found.interval("basic")).all()


def test_equal_wages_cannot_be_resampled():
    assert inequality.bootstrap_test(KEY, np.full(50, 7.1), 0.12).status == Status.DEGENERATE


def test_few_clusters_keep_their_whole_variance(cps):
    found = inequality.bootstrap(KEY, cps["wage"][:999], cluster=np.arange(999) % 4, max_clusters=4)
    assert found.deviations.std() == pytest.approx(float(found.std_error), rel=0.07)


@pytest.mark.parametrize(
    ("resampling", "under_null"),
    [(scheme, null) for scheme in ("smoothed", "singh_maddala") for null in (0, 1)]
    + [("lognormal", 1), ("nonparametric", 1), ("pareto_tail", 0)],
)
def test_resamples_centre_on_their_population(cps, resampling, under_null):
    """With 2,000 wages the index of a resample has almost no bias; a wrong centre would show."""
    data = cps[::14].eval("wage = wage.clip(0, 2000)")
    weights = data["weight"] * (np.arange(len(data)) % 50 > 0)
    index = inequality.Gini() if resampling == "pareto_tail" else inequality.Theil()
    null = 0.93 * float(index(data["wage"], weights))
    options = {"resampling": resampling, "under_null": under_null, "draws": 400}
    test = inequality.bootstrap_test(
        KEY, data["wage"], null, index=index, weights=weights, **options
    )
    assert test.ok
    assert abs(test.deviations.mean()) < 0.2 * test.deviations.std()
    assert 0.85 < test.t_ratios.std() < 1.25
    assert ("percentile" in test.p_values) != under_null


def test_null_resamples_match_numpy(first50):
    chances = np.asarray(inequality.null_weights(first50, 0.25).weights)
    resamples = np.random.default_rng(0).choice(first50, (9999, 50), p=chances)
    plain = np.array([oracle.theil(y, np.ones(50)) for y in resamples])
    found = 0.25 + inequality.bootstrap_test(KEY, first50, 0.25, under_null=True).deviations
    assert stats.ks_2samp(np.asarray(found), plain).pvalue > 0.01


def test_the_inverted_interval_ends_where_the_test_starts_to_reject(first50):
    found = inequality.invert_test(KEY, first50)
    for limit, side in ((found.conf_low, -1), (found.conf_high, 1)):
        inside, outside = (
            inequality.bootstrap_test(KEY, first50, float(limit + step), under_null=True)
            for step in (0, side * 0.2 * found.std_error)
        )
        assert inside.p_values["studentized"] > 0.05 >= outside.p_values["studentized"]
    with pytest.raises(InputError, match="invert_test"):
        inside.interval()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"under_null": True, "cluster": ROW}, "independent rows"),
        ({"resampling": "smoothed", "strata": ROW}, "independent rows"),
        ({"resampling": "pareto_tail", "under_null": True}, "cannot impose"),
        ({"resampling": "smooth"}, "smoothed"),
        ({"index": "gini"}, "must be an index"),
        ({"draws": 0}, "draws"),
        ({"cluster": ROW / 2}, "integers"),
    ],
)
def test_wrong_options_raise(first50, options, cause):
    with pytest.raises(InputError, match=cause):
        inequality.bootstrap_test(KEY, first50, 0.1, **options)
