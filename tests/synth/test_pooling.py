import itertools
from fractions import Fraction
from math import comb, factorial

import jax
import numpy as np
import pytest

from jaxwage import synth
from tests.synth import oracle

KEY = jax.random.key(0)
# Rows of Table A1, which the paper simulated: the percentiles 0.5, 2.5, 5, 95, 97.5 and 99.5.
TABLE_A1 = {
    1: [0.005, 0.025, 0.050, 0.950, 0.975, 0.995],
    2: [0.050, 0.111, 0.158, 0.842, 0.888, 0.950],
    10: [0.269, 0.322, 0.350, 0.650, 0.678, 0.731],
    29: [0.363, 0.395, 0.412, 0.588, 0.605, 0.637],
}


def study(seed, events=6, donors=25):
    rng = np.random.default_rng(seed)
    mask = np.arange(donors) < rng.integers(15, donors + 1, size=(events, 1))
    return rng.normal(size=events) + 0.5, np.where(mask, rng.normal(size=mask.shape), np.nan), mask


@pytest.mark.parametrize("events", TABLE_A1)
def test_table_a1(events):
    ours = synth.mean_rank_quantile([0.005, 0.025, 0.05, 0.95, 0.975, 0.995], events=events)
    np.testing.assert_allclose(ours, TABLE_A1[events], atol=0.001)


@pytest.mark.parametrize(("events", "mean"), [(1, 0.3), (29, 0.47), (400, 0.48), (400, 0.3)])
def test_p_value_against_exact_fractions(events, mean):
    total = Fraction(mean) * events
    terms = ((-1) ** k * comb(events, k) * (total - k) ** events for k in range(int(total) + 1))
    exact = float(2 * sum(terms) / factorial(events))
    for side in (mean, 1 - mean):
        test = synth.mean_rank_test(np.full(400, side), event_mask=np.arange(400) < events)
        assert float(test.p_value) == pytest.approx(exact, rel=1e-9, abs=0)


def test_elasticity_is_a_ratio_of_means():
    actual, control, mask = [np.nan, 3, 6], [1.0, 2, 4], [False, True, True]
    assert synth.elasticities(actual, control, 0.25, time_mask=mask) == 2
    assert synth.elasticities(actual, control, 0.25, time_mask=mask, effect="difference") == 6


def test_ranks_ties_and_too_few_placebos():
    placebos = np.tile(np.arange(20.0), (3, 1))
    ours = synth.placebo_ranks([-1, 4, 30], placebos, level=0.9)
    np.testing.assert_allclose(ours.ranks, np.array([1, 5.5, 21]) / 22)
    np.testing.assert_allclose([ours.conf_low[2], ours.conf_high[2]], [11, 30])
    assert np.isneginf(synth.placebo_ranks([-1, 4, 30], placebos, level=0.95).conf_low).all()


@pytest.mark.parametrize("seed", range(5))
def test_hodges_lehmann_inverts_the_test_exactly(seed):
    estimates, placebos, mask = study(seed)
    ours = synth.hodges_lehmann(estimates, placebos, donor_mask=mask)
    low, high = np.asarray(ours.critical_values)
    for effect, crossed in [(ours.conf_low, high), (ours.estimate, 0.5), (ours.conf_high, low)]:
        before, after = (
            oracle.mean_rank(estimates, placebos, mask, float(effect) + step)
            for step in (-1e-9, 1e-9)
        )
        assert before + 1e-12 >= crossed >= after - 1e-12
    assert ours.mean_rank == pytest.approx(oracle.mean_rank(estimates, placebos, mask))
    mirrored = synth.hodges_lehmann(-estimates[::-1], -placebos[::-1], donor_mask=mask[::-1])
    np.testing.assert_allclose(
        [mirrored.estimate, mirrored.conf_low], [-ours.estimate, -ours.conf_high]
    )


def test_an_event_without_placebos_is_left_out_and_float32_stays():
    estimates, placebos, mask = study(0)
    mask[0], estimates[0] = False, np.nan
    ours = synth.hodges_lehmann(*map(np.float32, (estimates, placebos)), donor_mask=mask)
    rest = synth.hodges_lehmann(estimates[1:], placebos[1:], donor_mask=mask[1:])
    assert ours.estimate.dtype == ours.p_value.dtype == np.float32
    np.testing.assert_allclose(jax.tree.leaves(ours)[:-1], jax.tree.leaves(rest)[:-1], atol=1e-5)


@pytest.mark.parametrize("inference", ["discrete", "permutation", "mean"])
def test_simulated_null_against_enumeration(inference):
    rng = np.random.default_rng(4)
    effects, treated = rng.normal(size=6) + 0.4 * rng.normal(size=(3, 6)), np.array([0, 0, 5])
    mask = np.array([[0, 1, 1, 1, 1, 0], [0, 1, 1, 1, 1, 1], [0, 1, 1, 1, 0, 0]], bool)
    events = np.arange(3)

    def mean_rank(labels):
        return oracle.mean_rank(effects[events, labels[treated]], effects[:, labels], mask)

    observed = effects[events, treated].mean() if inference == "mean" else mean_rank(np.arange(6))
    if inference == "permutation":
        null = [mean_rank(np.array(labels)) for labels in itertools.permutations(range(6))]
    else:
        ranks = [np.arange(1, count + 2) / (count + 2) for count in mask.sum(axis=1)]
        placebos = [row[keep] for row, keep in zip(effects, mask, strict=True)]
        choices = placebos if inference == "mean" else ranks
        null = [np.mean(chosen) for chosen in itertools.product(*choices)]
    null = np.array(null)
    exact = 2 * min((null <= observed + 1e-12).mean(), (null >= observed - 1e-12).mean())
    ours = synth.randomization_test(
        KEY, effects, treated, donor_mask=mask, inference=inference, draws=200_000, level=0.77
    )
    assert ours.p_value == pytest.approx(min(exact, 1), abs=0.007)
    critical = np.quantile(null, [0.115, 0.885], method="inverted_cdf")
    np.testing.assert_allclose(ours.critical_values, critical)
