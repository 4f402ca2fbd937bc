"""Formulas, evaluated once for each group of workers and not for each row."""

import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError
from jaxwage.frames._columns import check_limit
from jaxwage.frames._numbers import read_numbers
from jaxwage.frames._terms import Terms, parse

MAX_COEFFICIENTS = 6_000
MAX_ENTRIES = 250_000_000
FEWER_TERMS = "Merge categories, or keep large interactions to one segment (segment_covariates)."


@dataclass(frozen=True)
class Encoder:
    """A formula with the categories, centres and knots that it met in the fit."""

    argument: str
    spec: Any

    @property
    def names(self) -> list[str]:
        """The columns, without the constant that the bins replace."""
        names = (name for name in self.spec.column_names if name != "Intercept")
        return [re.sub(r"(?<=\d)\.0\]", "]", name) for name in names]

    def matrix(self, groups: pd.DataFrame) -> Any:
        """The sparse columns for other groups."""
        return _evaluate(self.argument, self.spec, groups)[1]


def clean_variable(values: pd.Series) -> Any:
    """A column as formulas should see it: float64, or categories in their own order."""
    if values.dtype.kind in "biuf":
        return read_numbers(values, f"The column {values.name!r}")
    categories = values.astype("category").cat.remove_unused_categories()
    levels = categories.cat.categories
    numeric = levels.dtype.kind in "biuf"
    labels = levels.astype(float) if numeric else pd.Index([str(v) for v in levels], dtype=object)
    return pd.Categorical.from_codes(categories.cat.codes.to_numpy(), labels)


def encode_terms(terms: Terms, groups: pd.DataFrame) -> tuple[Encoder, Any]:
    """Learn a formula's columns from the groups; return it with those columns, sparse."""
    parsed = parse(terms.text)
    columns = sum(math.prod(_levels(f.expr, groups) for f in term.factors) for term in parsed)
    # Up to three quarters of these may be reference categories.
    check_limit(f"columns of {terms.argument}", columns, 4 * MAX_COEFFICIENTS, FEWER_TERMS)
    spec, matrix = _evaluate(terms.argument, parsed, groups)
    return Encoder(terms.argument, spec), matrix


def _levels(factor: str, groups: pd.DataFrame) -> int:
    wrapped = re.match(r"C\(`?([^,)`]+)`?[,)]", factor)
    name = wrapped[1] if wrapped else factor
    if name in groups and (wrapped or isinstance(groups[name].dtype, pd.CategoricalDtype)):
        return int(groups[name].nunique())
    return 1


def _evaluate(argument: str, formula: Any, groups: pd.DataFrame) -> tuple[Any, Any]:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            built = formula.get_model_matrix(
                groups, context={}, output="sparse", na_action="ignore"
            )
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise InputError(
            f"{argument} cannot be built: {error} Arithmetic needs columns of numbers, and a "
            "prediction only the categories of the fit."
        ) from error
    spec = built.model_spec
    matrix = built.tocsc()[:, np.flatnonzero([name != "Intercept" for name in spec.column_names])]
    if not (finite := np.isfinite(matrix.data)).all():
        entry = int(finite.argmin())
        name = Encoder(argument, spec).names[np.searchsorted(matrix.indptr, entry, "right") - 1]
        group = groups.iloc[matrix.indices[entry]]
        where = ", ".join(f"{column} is {v}" for column, v in group.items() if str(column) in name)
        raise InputError(
            f"{argument}: {name} is {matrix.data[entry]} where {where}. Change the term, or drop "
            "such rows."
        )
    return spec, matrix
