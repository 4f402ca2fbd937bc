"""The checks of real data's traps. Each family's tests show that it heeds them."""

import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage.frames.columns import select
from jaxwage.frames.heaps import find_heaps
from jaxwage.frames.traps import find_top_mass, partial_price_notes


def wages(seed, size=20_000):
    return np.random.default_rng(seed).lognormal(3, 0.5, size)


def rounded(values, shares, seed=0):
    """Each unit takes its share of the workers; the rest report cents."""
    units = [*shares, 0.01]
    chances = [*shares.values(), 1 - sum(shares.values())]
    unit = np.random.default_rng(seed).choice(units, len(values), p=chances)
    return np.maximum(np.round(values / unit), 1) * unit


@pytest.mark.parametrize("scale", [0.1, 1, 100, 1e6])
@pytest.mark.parametrize("shares", [{1: 0.4}, {0.25: 0.2, 1: 0.3, 5: 0.1}, {1: 0.6, 5: 0.4}])
def test_heaps_are_found_in_any_currency(shares, scale):
    found = find_heaps(rounded(wages(0), shares) * scale)
    np.testing.assert_allclose([heap.unit / scale for heap in found], list(shares))
    np.testing.assert_allclose([heap.share for heap in found], list(shares.values()), atol=0.02)


def test_heaps_follow_the_weights_and_survive_float32():
    smooth, heaped = wages(1), rounded(wages(2), {0.1: 1.0}).astype(np.float32).astype(float)
    both, first = np.append(smooth, heaped), np.repeat([1.0, 0.0], len(smooth))
    assert find_heaps(both, first) == []
    assert [heap.unit for heap in find_heaps(both, 1 - first)] == [0.1]


@pytest.mark.parametrize("size", [30, 300, 20_000])
def test_clean_wages_have_no_heap_and_no_top_code(size):
    for seed in range(100 if size < 1000 else 5):
        clean = wages(seed, size)
        for values in (clean, clean.round(2), np.maximum(clean, 15).round(2)):
            assert find_heaps(values) == []
        for values in (clean, clean.round(), np.repeat(clean, 12), rounded(clean, {5: 0.5})):
            assert find_top_mass(values) is None


def test_a_top_code_is_told_from_a_code_for_missing():
    clean = wages(0)
    top = find_top_mass(np.minimum(clean, 50), np.where(clean > 50, 2.0, 1.0))
    share = (clean > 50).mean()
    assert top == (50, pytest.approx(2 * share / (1 + share)), False)
    for code, rows in ((999.99, 9_000), (9_999_998, 1), (1_000_000, 9_000)):
        assert find_top_mass(np.append(clean, [code] * rows)).stands_for_missing
    assert not find_top_mass(np.minimum(clean, 99.99 / 2) * 2).stands_for_missing


def test_nested_clusters_are_warned_of_and_crossed_ones_counted():
    rows = np.arange(120)
    data = pd.DataFrame({"psu": rows // 12, "household": rows // 2, "year": rows % 3})
    with pytest.warns(jw.JaxwageWarning, match="60 in all.*cluster='psu'") as caught:
        notes = select(data, labels={"cluster": ["household", "psu"]}).notes
    assert notes == [str(caught[0].message)]
    assert "30 in all" in select(data, labels={"cluster": ["psu", "year"]}).notes[0]
    assert select(data, labels={"cluster": "psu"}).notes == []


@pytest.mark.parametrize(
    "years", [pd.Index([2022, 2023]), pd.period_range("2022", "2023", freq="Y")]
)
def test_prices_for_a_part_of_a_period(years):
    months = pd.period_range("2021-11", "2024-01", freq="M")
    assert partial_price_notes(months, years) == []
    assert partial_price_notes(months.drop(pd.Period("2023-10")), years) == []
    assert partial_price_notes(months.asfreq("Y"), years) == []
    with pytest.warns(jw.JaxwageWarning, match=r"only a part of 2023 \(1 of 12\)\."):
        partial_price_notes(months[:15], years)
