"""Default bins and segments, and formulas, which need no fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxwage.errors import InputError
from jaxwage.frames.terms import read_terms
from jaxwage.hazard import Grid
from jaxwage.hazard._design import BANDS
from jaxwage.hazard.frames import _defaults as defaults
from jaxwage.hazard.frames._formulas import encode_terms
from jaxwage.hazard.frames._sample import read_sample


def sample_of(rows, unit=1.0):
    rng = np.random.default_rng(0)
    wages = np.round(rng.lognormal(3, 0.5, rows), 2)
    data = pd.DataFrame({"wage": wages, "mw": rng.choice([7.25, 9.5], rows)}) * unit
    return read_sample(data, {"wage": "wage", "minimum_wage": "mw"}, [])


@pytest.mark.parametrize("unit", [0.1, 1, 100])
def test_the_papers_bands_and_their_bins_follow_the_unit_by_powers_of_ten(unit):
    sample = sample_of(5000, unit)
    bands = np.array(defaults.paper_bands(sample.groups))
    bins = defaults.default_bins(sample, tuple(np.round(100 * bands)), own_cuts=True)
    assert_allclose(bands / unit, [-0.4, -0.2, 0, 0.1, 0.3, 0.5, 1, 1.5, 2])
    assert_allclose(np.diff(bins), 0.1 * unit)
    assert bins[0] < 6.8 * unit and abs(bins[-1] - np.median(sample.numbers["wage"])) < 0.11 * unit


def test_default_bands_and_bins_are_one_share_of_the_minimum_in_any_currency():
    for unit in np.geomspace(1, 1e7, 60):
        sample = sample_of(500, unit)
        bands = np.array(defaults.default_bands(sample))
        bins = defaults.default_bins(sample, tuple(np.round(100 * bands)))
        assert_allclose(bands / (8.375 * unit), np.array(BANDS) / 7, rtol=0.05)
        assert_allclose(np.diff(bins), bands[3])


def test_default_bands_fit_the_users_bins_and_leave_a_reference():
    sample = sample_of(500, 2)
    bands = defaults.default_bands(sample, Grid(np.arange(120, 400) / 10))
    assert_allclose(bands, [-1, -0.5, 0, 0.1, 0.7, 1.2, 2.4, 3.6, 4.8])
    assert defaults.default_bands(sample, segments=[19.5])[-1] < 4


def test_default_bins_leave_none_of_the_users_bands_empty():
    bins = defaults.default_bins(sample_of(500, 400), (0, 5000, 20_000), own_cuts=True)
    assert np.diff(bins).max() <= 50


@pytest.mark.parametrize(("rows", "columns", "count"), [(20_000, 3, 5), (5000, 9, 2), (500, 9, 1)])
def test_segments_hold_equal_shares_and_enough_workers(rows, columns, count):
    sample, grid = sample_of(rows), Grid(np.arange(60, 201) / 10)
    events = np.histogram(sample.numbers["wage"], [0, *grid.edges + 0.005])[0]
    bounds = defaults.default_segments(sample, grid, events, columns)
    shares = np.bincount(Grid(grid.edges, bounds)._segment, events) / events.sum()
    assert_allclose(shares, np.full(count, 1 / count), atol=0.02)


def test_formulas_keep_their_centres_and_categories_for_new_workers():
    terms = read_terms("covariates", "center(age) + I(age**2) + C(`the state`) + np.log(age)")
    assert terms.variables == ("age", "the state")
    data = pd.DataFrame({"age": np.array([20, 30, 70], np.int8), "the state": [6, 6, 36]})
    groups = read_sample(data, {"minimum_wage": 7.0}, [terms]).groups
    encoder, matrix = encode_terms(terms, groups.columns)
    assert encoder.names[2].endswith("[T.36]")
    assert_allclose(matrix.toarray()[2], [30, 4900, 1, np.log(70)])
    assert_allclose(encoder.matrix(groups.columns[2:]).toarray(), matrix.toarray()[2:])
    with pytest.raises(InputError, match="categories of the fit"):
        encoder.matrix(groups.columns.assign(**{"the state": 1.0}))
