import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxwage import hazard
from jaxwage.errors import InputError, PrecisionError
from jaxwage.numerics.status import Status
from tests.hazard import oracle
from tests.hazard.oracle import CLUSTER, EDGES, GROUPS, INPUTS


def without(cells):
    """The counts after removing the workers whose wage lies in these cells."""
    counts = oracle.counts()
    censored = (counts.at_risk - counts.events)[-1]
    return hazard.risk_sets(np.where(cells, 0, counts.events), censored)


def test_every_term_agrees_with_a_dense_glm():
    fitted = oracle.fit(oracle.design(), oracle.counts())
    coefficients, scores, informations = oracle.glm(oracle.dense(), oracle.counts())
    assert fitted.ok and fitted.identified.all()
    assert_allclose(fitted.coefficients, coefficients, atol=1e-7)
    assert_allclose(fitted.covariance, oracle.sandwich(scores, informations), atol=1e-8)
    errors = np.asarray(fitted.std_error)
    assert_allclose(fitted.p_value(), 2 * stats.t.sf(abs(coefficients) / errors, 7), atol=1e-6)
    assert_allclose(
        fitted.interval(level=0.99)[1], coefficients + stats.t.ppf(0.995, 7) * errors, atol=1e-6
    )


def test_units_and_the_scale_of_weights_change_nothing():
    fitted = oracle.fit(oracle.design(), oracle.counts())
    design = oracle.design(covariates=INPUTS["covariates"] * [[1e6, 1e-5, 1]] + [[2e9, 0, 0]])
    scaled = oracle.fit(design, oracle.counts(), weights=np.full(GROUPS, 1e-9))
    effects = np.array(design.effects)
    assert scaled.ok and scaled.identified.all()
    assert_allclose(scaled.coefficients[effects], fitted.coefficients[effects], atol=1e-7)
    assert_allclose(scaled.std_error[effects], fitted.std_error[effects], rtol=1e-6)


def test_a_cluster_without_data_is_not_counted():
    times = (CLUSTER != 5) * (1.0 + CLUSTER)
    fitted = oracle.fit(oracle.design(), oracle.counts(), weights=times)
    coefficients, scores, informations = oracle.glm(oracle.dense(), oracle.counts(), times)
    expected = oracle.sandwich(np.delete(scores, 5, 0), informations)
    assert fitted.degrees_of_freedom == 6
    assert_allclose(fitted.coefficients, coefficients, atol=1e-7)
    assert_allclose(fitted.covariance, expected, atol=1e-8)
    alone = oracle.fit(oracle.design(), oracle.counts(), weights=1.0 * (CLUSTER == 5))
    assert alone.status == Status.DEGENERATE and np.isnan(alone.coefficients).all()


def test_a_collinear_column_is_dropped_and_marked():
    covariates = INPUTS["covariates"].copy()
    covariates[:, 2] = 3 - 0.7 * covariates[:, 0] + covariates[:, 1]
    fitted = oracle.fit(oracle.design(covariates=covariates), oracle.counts())
    dropped = len(EDGES) + 2
    expected = oracle.glm(np.delete(oracle.dense(), dropped, 2), oracle.counts())[0]
    assert fitted.ok and np.flatnonzero(fitted.collinear).tolist() == [dropped]
    assert_allclose(fitted.coefficients, np.insert(expected, dropped, np.nan), atol=1e-7)


@pytest.mark.parametrize("column", [0, 12, len(EDGES) + 1, oracle.design().terms["heaping"][3]])
def test_a_bin_or_dummy_without_events_is_marked_and_the_rest_fitted(column):
    matrix = oracle.dense()
    cells = matrix[..., column] != 0
    fitted = oracle.fit(oracle.design(), without(cells))
    expected, *parts = oracle.glm(np.delete(matrix, column, 2), without(cells), keep=~cells)
    errors = np.sqrt(np.diag(oracle.sandwich(*parts)))
    assert fitted.ok and np.flatnonzero(fitted.unbounded).tolist() == [column]
    assert_allclose(fitted.coefficients, np.insert(expected, column, np.nan), atol=1e-6)
    assert_allclose(fitted.std_error, np.insert(errors, column, np.nan), atol=1e-6)


def test_a_reference_category_without_events_leaves_no_huge_coefficient():
    cells = (EDGES <= 8)[:, None] & ~np.isin(CLUSTER, [1, 2])[None]
    fitted = oracle.fit(oracle.design(), without(cells))
    assert fitted.ok and fitted.unbounded[:7].all() and fitted.unbounded[len(EDGES) + 1]
    assert np.nanmax(np.abs(fitted.coefficients)) < 5
    expected = oracle.glm(np.delete(oracle.dense(), len(EDGES) + 2, 2), without(cells), keep=~cells)
    assert_allclose(fitted.coefficients[-16:], expected[0][-16:], atol=1e-6)


def test_a_last_bin_that_takes_everyone_is_unbounded():
    fitted = oracle.fit(oracle.design(), hazard.risk_sets(oracle.counts().events))
    assert fitted.ok and np.flatnonzero(~fitted.identified).tolist() == [len(EDGES) - 1]


def test_one_minimum_for_all_identifies_no_band():
    design = oracle.design(minimum_wage=7.2 * INPUTS["deflator"])
    fitted = oracle.fit(design, oracle.counts())
    assert fitted.ok and fitted.collinear[np.array(design.terms["bands"])].all()


def test_removing_workers_below_the_minimum_leaves_the_bands_above_at_zero():
    design, matrix, truth = oracle.design(), oracle.dense(), oracle.truth().copy()
    truth[design.effects] = 0
    bands = np.array(design.terms["bands"])
    survival = np.exp(-np.cumsum(np.exp(matrix @ truth), axis=0))
    events = -np.diff(survival, axis=0, prepend=1) * (matrix[..., bands[:2]].sum(axis=2) == 0)
    fitted = oracle.fit(design, hazard.risk_sets(events, survival[-1]))
    assert fitted.ok and fitted.unbounded[bands[:2]].all()
    assert_allclose(fitted.coefficients[bands[2:]], 0, atol=1e-7)


@pytest.mark.parametrize("minimum", [3.0, 30.0, -1.0, np.nan])
def test_a_minimum_outside_the_bins_is_invalid(minimum):
    design = oracle.design(minimum_wage=np.append(minimum, INPUTS["minimum_wage"][1:]))
    fitted = oracle.fit(design, oracle.counts())
    assert fitted.status == Status.INVALID_INPUT and fitted.steps <= 1
    assert oracle.fit(design, oracle.counts(), weights=1.0 * (np.arange(GROUPS) > 0)).ok


def test_more_events_than_workers_are_invalid():
    counts = eqx.tree_at(lambda c: c.events, oracle.counts(), oracle.counts().at_risk + 1)
    assert oracle.fit(oracle.design(), counts).status == Status.INVALID_INPUT


def test_wrong_shapes_and_precision_raise():
    design, counts = oracle.design(), oracle.counts()
    with pytest.raises(InputError, match="max_clusters=1"):
        hazard.fit(design, counts, cluster=CLUSTER * 0, max_clusters=1)
    with pytest.raises(InputError, match="counts must be"):
        hazard.fit(design, hazard.risk_sets(counts.events[:-1]))
    with jax.enable_x64(False), pytest.raises(PrecisionError):
        hazard.fit(design, counts)


def test_heaps_fall_in_their_own_bin_despite_inexact_edges_and_float32():
    edges = np.arange(4, 20.05, 0.1)
    wages = (np.arange(40, 202) / 10).astype(np.float32)
    counts = hazard.count_events(hazard.Grid(edges), wages, np.zeros(162, int), groups=1)
    assert_array_equal(counts.events[:, 0], 1)
    assert_array_equal(counts.at_risk[:, 0], np.arange(162, 1, -1))


def test_weights_deflator_and_top_code():
    counts = hazard.count_events(
        hazard.Grid([5, 6, 7, 8]),
        np.array([2.0, 12.0, 12.02, 15.0, 30.0, np.nan]),
        np.array([0, 0, 0, 0, 1, 1]),
        groups=2,
        weights=np.array([1, 2, 3, 4, 5, 0]),
        deflator=2.0,
        top_code=np.array([15, 15, 15, 15, 99, 99]),
    )
    assert counts.valid
    assert_array_equal(counts.events.T, [[1, 2, 3, 0], [0, 0, 0, 0]])
    assert_array_equal(counts.at_risk.T, [[10, 9, 7, 0], [5, 5, 5, 5]])
    assert_array_equal(counts.at_risk_squared[:, 0], [30, 29, 25, 0])
