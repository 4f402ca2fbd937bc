import numpy as np
import pandas as pd
import pytest

from jaxwage import InputError
from jaxwage.frames.dates import list_dates
from jaxwage.frames.options import read_probabilities
from tests.frames.calls import QUARTERS


@pytest.mark.parametrize("form", [list, tuple, np.array, np.float32, pd.Series, pd.Index, iter])
def test_probabilities_come_in_any_container(form):
    assert read_probabilities("quantiles", form([0.07, 0.5]), 2).tolist() == [0.07, 0.5]


@pytest.mark.parametrize("given", [10, [0.5, 1.0], "median", True, [np.nan], [0.1, 0.2, 0.3]])
def test_other_values_are_refused_by_name(given):
    with pytest.raises(InputError, match="quantiles"):
        read_probabilities("quantiles", given, 2)


@pytest.mark.parametrize(
    ("given", "dates", "count"),
    [
        ((2003, 4), QUARTERS, 1),
        (("2003", "4"), QUARTERS, 1),
        ((20031, 20032), QUARTERS, 2),
        (("2003Q1", "2003Q2"), QUARTERS, 2),
        (tuple(QUARTERS[:2]), QUARTERS, 2),
        ([(2003, 4), (2004, 1), (2004, 2)], QUARTERS, 3),
        ((2003, 4), pd.RangeIndex(3000), 2),
    ],
)
def test_a_year_and_its_quarter_are_one_date(given, dates, count):
    assert len(list_dates(given, dates)) == count
