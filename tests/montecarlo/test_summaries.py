"""Streamed summaries against plain pandas, and against what theory says."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxwage.errors import InputError
from jaxwage.montecarlo import Study, _results


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(_results, "_MOST_ROWS", 700)


@pytest.fixture(scope="module")
def fragile(run):
    """Two estimators; one reports failures, and the other is at times not a number."""

    def replicate(key, effect):
        z, u, v = jax.random.normal(key, (3,))
        p_value = 2 * jax.scipy.stats.norm.sf(abs(effect + z))
        plain = {"estimate": effect + z, "std_error": jnp.exp(u / 9), "p_value": p_value}
        wide = {"estimate": jnp.where(v > 1, jnp.nan, 2 * z), "conf_low": z - 1, "conf_high": z + 1}
        return {"plain": plain | {"ok": u < 1}, "wide": wide}

    return run(Study(replicate, {"effect": [0.0, 1.0, 2.0]}, name="<fragile>"), 3000)


def test_measures_equal_their_textbook_formulas(fragile):
    table = fragile.performance("effect").query("effect == 1 and term == 'plain'")
    rows = fragile.to_frame().query("effect == 1")
    good = rows[rows["plain.ok"]]
    error, variance, n = good["plain.estimate"] - 1, good["plain.std_error"] ** 2, len(good)
    covered = (abs(error) <= stats.norm.ppf(0.975) * np.sqrt(variance)).mean()
    rejected = (good["plain.p_value"] <= 0.05).mean()
    model, rmse = np.sqrt(variance.mean()), np.sqrt((error**2).mean())
    expected = {
        "bias": (error.mean(), error.sem()),
        "empirical_se": (error.std(), ((error - error.mean()) ** 2).sem() / (2 * error.std())),
        "model_se": (model, variance.sem() / (2 * model)),
        "rmse": (rmse, (error**2).sem() / (2 * rmse)),
        "coverage": (covered, np.sqrt(covered * (1 - covered) / n)),
        "rejection_rate": (rejected, np.sqrt(rejected * (1 - rejected) / n)),
    }
    assert table["measure"].tolist() == list(expected)
    np.testing.assert_allclose(table[["estimate", "mc_error"]], list(expected.values()), rtol=1e-10)
    assert set(table["replications"]) == {3000}
    assert set(table["failed"]) == {3000 - n} != {0}


def test_failures_stay_in_the_frame_and_are_counted_for_their_own_term(fragile):
    frame = fragile.to_frame()
    failed = fragile.performance(0.0).groupby(["term", "effect"])["failed"].first()
    assert len(frame) == 9000
    assert failed["plain"].tolist() == (~frame["plain.ok"]).groupby(frame["effect"]).sum().tolist()
    missing = frame["wide.estimate"].isna().groupby(frame["effect"]).sum()
    assert failed["wide"].tolist() == missing.tolist()
    assert f"{(~frame['plain.ok']).sum():,} replications" in str(fragile)


@pytest.mark.filterwarnings("ignore:The outputs of .* do not depend on")
def test_an_array_of_flags_speaks_for_its_rows_and_for_scalars(run):
    def replicate(key):
        rows = {"estimate": np.ones((2, 2)), "ok": np.array([True, False])}
        return {"rows": rows | {"pooled": {"estimate": 1.0}}, "other": {"estimate": 1.0}}

    sweep = run(Study(replicate), 3)
    assert sweep.describe()["failed"].tolist() == [0, 0, 3, 3, 3, 0]
    assert sweep.performance().query("measure == 'mean'")["failed"].tolist() == [0, 0, 3, 3, 3, 0]


def test_the_t_statistic_of_a_normal_mean_has_its_known_performance(run, study):
    table = run(study, 20_000).performance(lambda effect: effect).query("effect == 0")
    covered = 2 * stats.t.cdf(stats.norm.ppf(0.975), 7) - 1
    theory = [0, 8**-0.5, 8**-0.5, 8**-0.5, covered, 1 - covered]
    assert (abs(table["estimate"] - theory) < 3.5 * table["mc_error"]).all()
    assert table["mc_error"].iloc[1] == pytest.approx(8**-0.5 / np.sqrt(2 * 19_999), rel=0.05)


def test_the_error_allows_for_a_shared_key(run, blocked):
    sweep = run(blocked, 2000)
    table = sweep.describe().query("scale == 1").set_index("term")
    rows = sweep.to_frame().query("scale == 1")
    assert table.loc["shared", "mc_error"] == pytest.approx(rows["shared"][::10].sem())
    assert table.loc["own", "mc_error"] == pytest.approx(rows["own"].sem(), rel=0.15)


def test_a_large_offset_costs_no_accuracy(run):
    sweep = run(Study(lambda key: {"theta": 1e9 + jax.random.uniform(key)}), 3000)
    spread = sweep.performance(estimate="theta").set_index("measure").loc["empirical_se"]
    assert spread["estimate"] == pytest.approx((sweep.to_frame()["theta"] - 1e9).std(), rel=1e-9)


@pytest.mark.filterwarnings("ignore:The outputs of .* do not depend on")
def test_a_cell_that_always_fails_shows_it(run):
    table = run(Study(lambda key: {"estimate": 1.0, "ok": False}), 5).performance(1.0)
    assert table["estimate"].isna().all()
    assert set(table["failed"]) == {5}


def test_truth_comes_in_every_form(fragile):
    expected = fragile.performance("effect")
    for truth in (lambda effect: effect, {"plain": "effect", "wide": lambda **c: c["effect"]}):
        pd.testing.assert_frame_equal(fragile.performance(truth), expected)
    assert "bias" not in set(fragile.performance()["measure"])
    for truth, message in (("efect", "Did you mean"), ({"plain": 0}, "'wide'"), (np.nan, "finite")):
        with pytest.raises(InputError, match=message):
            fragile.performance(truth)


def test_rejection_rates_at_unordered_levels_allow_for_a_shared_key(run, blocked):
    sweep, levels = run(blocked, 2000), np.array([0.6, 0.2, 0.6])
    table = sweep.rejection_rates(levels, p_value="shared").query("scale == 1")
    blocks = sweep.to_frame().query("scale == 1")["shared"].to_numpy()[::10, None] <= levels
    assert 0 < blocks.mean() < 1
    np.testing.assert_array_equal(table["alpha"], levels)
    np.testing.assert_allclose(table["rejection_rate"], blocks.mean(axis=0))
    np.testing.assert_allclose(table["mc_error"], stats.sem(blocks.astype(float)))


@pytest.mark.filterwarnings("ignore:The outputs of .* do not depend on")
def test_a_p_value_on_the_level_rejects(run):
    sweep = run(Study(lambda key: {"p_value": {"on": 50 / 1000, "above": 51 / 1000}}), 4)
    assert sweep.rejection_rates([0.05])["rejection_rate"].tolist() == [1, 0]
    assert sweep.performance()["estimate"].tolist() == [1, 0]


def test_figures_draw_the_tables(fragile):
    table = fragile.performance("effect").query("term == 'plain'").set_index("measure")
    rates = fragile.rejection_rates([0.05, 0.1]).query("effect == 0")
    figures = [
        (fragile.plot_power("effect"), table.loc["rejection_rate", "estimate"]),
        (fragile.plot_coverage(truth="effect"), table.loc["coverage", "estimate"]),
        (fragile.plot_size([0.05, 0.1]), rates["rejection_rate"] - rates["alpha"]),
        (fragile.plot(), table.loc["bias", "estimate"] + [0, 1, 2]),
    ]
    for ax, expected in figures:
        np.testing.assert_allclose(np.asarray(ax.lines[0].get_ydata(), float), expected)
        assert ax.get_xlabel() and ax.get_ylabel()


def test_a_study_brings_its_own_table_and_figure(run, study):
    own = Study(
        study.replicate,
        study.grid,
        replications=9,
        summarize=lambda sweep: pd.DataFrame({"rows": [len(sweep.to_frame())]}),
        plot=lambda sweep, ax: (sweep.seed, ax),
    )
    sweep = run(own, seed=2)
    assert sweep.tidy()["rows"].tolist() == [18]
    assert sweep.plot("axes") == (2, "axes")
    assert pickle.loads(pickle.dumps(sweep)).tidy()["rows"].tolist() == [18]


def test_a_sweep_is_a_report(fragile):
    assert "plain.estimate" in repr(fragile)
    assert "&lt;fragile&gt;" in fragile._repr_html_()
    assert r"\begin{tabular}" in fragile.to_latex()
