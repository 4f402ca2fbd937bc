"""Each study, small: its table and figure, and the finding that a few replications can show."""

import numpy as np
import pytest

from jaxwage import montecarlo, studies
from jaxwage.errors import InputError
from jaxwage.studies import _hazard_coverage, _spillover_coverage, _stability_size
from tests.simulate.conftest import quick_compilation  # noqa: F401


def table_of(study, replications):
    sweep = montecarlo.run(study, replications, progress=False, threads=1)
    panels = sweep.plot()
    assert panels[0].get_ylabel()
    assert panels[-1].get_xlabel()
    return sweep.tidy()


def test_rounding_moves_what_interpolated_quantiles_aim_at(monkeypatch):
    # Each kind of error is a program of its own, and is tested with its family.
    monkeypatch.setattr(_spillover_coverage, "INFERENCES", ("hall_sheather",))
    table = table_of(studies.spillover_coverage([0.8], [0.5], size=40_000), 20)
    own, other = (table[table.truth == truth] for truth in ("interpolated", "unrounded"))
    assert list(own["quantile"]) == [0.15, 0.2, 0.25, 0.3, 0.4]
    assert own.bias.abs().max() < other.bias.abs().max() / 2
    assert own.coverage.mean() > other.coverage.mean() + 0.1


@pytest.mark.slow
def test_power_rises_with_the_events():
    table = table_of(studies.pooled_power([2, 8], [0.0, 0.8], donors=8, draws=79), 30)
    assert not table.failed.any()
    rates = table.groupby(["job_loss", "events"]).rejection_rate.mean()
    assert rates[0.0, 8] < 0.25
    assert rates[0.8, 2] < 0.6 < 0.8 < rates[0.8, 8]


@pytest.mark.slow
def test_the_asymptotic_stability_test_has_no_power(monkeypatch):
    methods = {name: _stability_size.METHODS[name] for name in ("asymptotic_8_lags", "simulated")}
    monkeypatch.setattr(_stability_size, "METHODS", methods)
    table = table_of(studies.stability_size([0.0, 0.05], [0.0], size=100, draws=39), 30)
    rates = table.set_index(["test", "method", "walk"]).rejection_rate
    assert rates["stability", "asymptotic_8_lags", 0.05] == 0
    assert (
        rates["stationarity", "simulated", 0.0]
        < 0.2
        < 0.5
        < rates["stationarity", "simulated", 0.05]
    )


@pytest.mark.slow
def test_hazard_intervals_cover_the_population_effects(monkeypatch):
    monkeypatch.setattr(_hazard_coverage, "POPULATION", (8, 40))
    table = table_of(studies.hazard_coverage([10], draws=9), 20)
    assert table.shape[0] == 12
    assert table.groupby("inference").coverage.mean().between(0.8, 1).all()
    assert np.sign(table.truth[:2]).tolist() == [-1, 1]


@pytest.mark.slow
def test_only_the_quantile_method_takes_job_loss_for_spillovers():
    table = table_of(studies.spillover_showdown(0.9, 0.4, spacing=[0.0]), 20)
    joint = table[table.term == "joint test"]
    rates = joint.set_index(["method", "job_loss", "spillover"]).rejection_rate
    assert max(rates["quantile", 0, 0], rates["hazard", 0, 0], rates["hazard", 0.9, 0]) <= 0.25
    assert min(rates["quantile", 0.9, 0], rates["quantile", 0, 0.4], rates["hazard", 0, 0.4]) > 0.7
    terms = table.dropna(subset="target")
    assert ((terms["mean"] - terms.target).abs() < 4.5 * terms.mean_mc_error).all()


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("spillover-coverage", {"rounding": [43]}, "rounding=43"),
        ("spillover-coverage", {"bin_width": [0]}, "bin_width=0"),
        ("pooled-power", {"events": [5, 5]}, "each once"),
        ("pooled-power", {"donors": 1}, "donors=1"),
        ("pooled-power", {"draws": 19}, "at least 39"),
        ("pooled-power", {"events": [100_000]}, "events plus donors"),
        ("pooled-power", {"events": [[1], [2, 3]]}, "one value or more"),
        ("stability-size", {"persistence": 1}, "persistence=1"),
        ("hazard-coverage", {"regions": [2.5]}, "whole number"),
        ("spillover-showdown", {"job_loss": "half"}, "must be a number"),
    ],
)
def test_bad_options_are_named(name, options, words):
    with pytest.raises(InputError, match=words):
        studies.CATALOGUE[name](**options)
