import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage.errors import InputError
from tests.quantiles import oracle

RNG = np.random.default_rng(0)
DECILES = np.arange(1, 10) / 10
WORKERS = pd.DataFrame(
    {
        "year": RNG.integers(2001, 2003, 4000),
        "quarter": RNG.integers(1, 5, 4000),
        "wage": (4 * RNG.lognormal(2.5, 0.5, 4000)).round() / 4,
        "weight": RNG.uniform(0.5, 2, 4000),
    }
)
QUARTERS = pd.period_range("2001Q1", "2002Q4", freq="Q")
PRICES = pd.Series(100 + np.arange(24.0), pd.date_range("2001-01-01", periods=24, freq="MS"))


def table(data=WORKERS, **options):
    return jw.wage_quantiles(data, "wage", **({"time": ["year", "quarter"]} | options))


def test_plain_and_interpolated_quantiles_by_quarter():
    groups = [group for _, group in WORKERS.groupby(["year", "quarter"])]
    plain, binned = table(weights="weight"), table(weights="weight", bin_width=0.5)
    assert plain.index.equals(QUARTERS)
    assert list(plain) == list(DECILES)
    np.testing.assert_array_equal(
        plain, [oracle.quantile(g.wage, DECILES, g.weight) for g in groups]
    )
    expected = [oracle.interpolated(g.wage, DECILES, 0.5, g.weight) for g in groups]
    np.testing.assert_allclose(binned, expected, rtol=1e-12)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_bin_is_centred_on_a_round_wage_and_holds_its_lower_edge(dtype):
    data = pd.DataFrame({"year": 2001, "wage": [7.3, 7.35, 7.4, 7.4, 7.5]}).astype({"wage": dtype})
    found = table(data, time="year", quantiles=[0.1, 0.5, 0.8], bin_width=0.1)
    assert found.loc[2001].tolist() == pytest.approx([7.3, 7.4, 7.45])


def test_quantiles_are_interpolated_first_and_deflated_after():
    nominal, prices = table(bin_width=0.5), 101 + 3 * np.arange(8)
    expected = nominal.mul(101 / prices, axis=0)
    real = table(bin_width=0.5, deflator=PRICES, base="2001Q1")
    pd.testing.assert_frame_equal(real, expected)
    data = WORKERS.assign(cpi=prices[4 * (WORKERS["year"] - 2001) + WORKERS["quarter"] - 1])
    pd.testing.assert_frame_equal(table(data, bin_width=0.5, deflator="cpi"), expected * 122 / 101)


def test_trimming_is_in_the_prices_of_the_base_and_is_counted():
    data = WORKERS.assign(wage=WORKERS["wage"].mask(WORKERS.index < 3))
    found = table(data, time="year", deflator={2001: 1, 2002: 2}, base=2001, trim=(5, 20))
    real = data["wage"] / (data["year"] - 2000)
    kept = real[real.between(5, 20)]
    expected = [oracle.quantile(wages, DECILES) for _, wages in kept.groupby(data["year"])]
    np.testing.assert_allclose(found, expected)
    assert found.attrs == {"dropped": 3, "trimmed": 3997 - len(kept)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": WORKERS.assign(wage=0)}, "zero or less"),
        ({"deflator": PRICES[:12]}, "no value for 2002Q1"),
        ({"deflator": -PRICES}, "zero or less in 2001Q1"),
        ({"base": "2001Q1"}, "Give deflator"),
        ({"trim": (100, 0.5)}, "lowest and a highest"),
        ({"trim": (900, None)}, "2001Q1 has no wage"),
    ],
)
def test_errors_name_their_cause(options, message):
    with pytest.raises(InputError, match=message):
        table(**options)
