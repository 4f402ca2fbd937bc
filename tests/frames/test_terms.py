import numpy as np
import pandas as pd
import pytest

from jaxwage.errors import InputError
from jaxwage.frames.terms import parse, read_terms
from jaxwage.frames.variables import clean_variable, model_matrix, with_variables


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ C(educ) * age", {"educ", "age"}),
        ("center(age) + np.log(`hours worked`)", {"age", "hours worked"}),
        (["age", "union member"], {"age", "union member"}),
    ],
)
def test_a_formula_names_its_columns(formula, columns):
    assert set(read_terms("covariates", formula).variables) == columns


def columns_of(formula, values):
    terms = read_terms("covariates", formula)
    kids = with_variables(pd.DataFrame({"kids": values}), [terms])["kids"].dropna()
    frame = pd.DataFrame({"kids": clean_variable(kids)})
    return model_matrix("covariates", parse(terms.text), frame)[1].toarray().T.tolist()


@pytest.mark.parametrize(
    ("formula", "values", "expected"),
    [
        ("kids", ["1", "2", " 10", ".", "n/a"], [[1, 2, 10]]),
        ("I(kids**2)", pd.Categorical([1, 2, 3]), [[1, 4, 9]]),
        ("C(kids)", ["10", "2", "NA"], [[1, 0]]),
        ("C(kids)", ["1", "2", "none"], [[0, 1, 0], [0, 0, 1]]),
        ("C(kids)", pd.Categorical([1, 2, 3], [3, 1, 2]), [[1, 0, 0], [0, 1, 0]]),
        ("kids", ["none", "1"], [[1, 0]]),
        ("kids", ["no", "yes"], [[0, 1]]),
        ("kids", ["1", "few", "many"], [[0, 1, 0], [0, 0, 1]]),
        ("I(kids == 'none')", ["1", "2", "none"], [[0, 0, 1]]),
    ],
)
def test_text_becomes_a_slope_or_dummies(formula, values, expected):
    assert columns_of(formula, values) == expected


@pytest.mark.parametrize(
    ("formula", "values", "cause"),
    [
        ("kids", ["1", "2", "none"], r"'none' among its numbers. Write C\(kids\)"),
        ("center(kids)", ["1", "2", "None"], "'None' among its numbers"),
        (["kids"], pd.Categorical([0, 1, 2, "3 or more"]), "'3 or more' among its numbers"),
        ("kids", pd.Categorical([1, 2, 3]), "categorical column of numbers"),
        ("kids", ["1,250", "7"], "thousands or decimals"),
        ("kids", [1, np.inf], "infinite"),
        ("log(kids)", [1, 0], "-inf where kids is 0"),
    ],
)
def test_an_unclear_covariate_is_refused(formula, values, cause):
    with pytest.raises(InputError, match=cause):
        columns_of(formula, values)
