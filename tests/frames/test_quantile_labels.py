"""The quantiles that columns' labels name."""

import pytest

from jaxwage.frames.quantile_labels import median_position, probabilities, probability, shown

SPELLINGS = {
    0.1: [0.1, "0.1", "_0_1", "P10", "10th", "10%", "wage_p10", "q10", "10th percentile", "pct_10"],
    0.2: ["Second decile", "2nd decile", "decile_2", "Lowest quintile"],
    0.5: ["Median", " MEDIAN ", "median_wage", "Median hourly pay ($)", "50th"],
    0.75: ["Upper quartile", "Third quartile", "3rd quartile"],
    0.995: ["p99.5", "99.5th"],
    None: ["10", 10, "q1", "mean", "p90-p10", "p10/median", "top10", "2010", "comedian", "p100"],
}


@pytest.mark.parametrize("point", SPELLINGS)
def test_spellings(point):
    assert [probability(label) for label in SPELLINGS[point]] == [point] * len(SPELLINGS[point])


def test_bare_numbers_are_percentiles_only_beside_a_median():
    assert probabilities(["Median", "10", 90]) == [0.5, 0.1, 0.9]
    assert probabilities([90, 50, 10]) == [0.9, 0.5, 0.1]
    assert probabilities([6, 36, 48]) is None
    assert probabilities(["p10", "10th"]) is None


def test_the_median_is_found_among_any_labels():
    assert median_position(["high", "low", "Median pay"]) == 2
    assert median_position(["median_men", "median_women", "all"]) is None
    assert median_position(["low", "middle", "high"]) is None


def test_only_codes_are_renamed():
    labels = [0.1, "Median", "10th", "median_wage", 10]
    assert list(map(shown, labels)) == ["p10", "p50", "10th", "median_wage", "10"]
