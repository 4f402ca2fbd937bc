import pytest

from jaxwage.frames._terms import read_terms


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
