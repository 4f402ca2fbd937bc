"""Formulas, evaluated once for each group of workers and not for each row."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from scipy.sparse import coo_matrix

from jaxwage.frames.terms import Terms, parse
from jaxwage.frames.variables import check_columns, model_matrix

MOST_COEFFICIENTS = 6_000
MOST_ENTRIES = 250_000_000
FEWER_TERMS = "Merge categories, or keep large interactions to one segment (segment_covariates)."


@dataclass(frozen=True)
class Encoder:
    """A formula with the categories, centres and knots that it met in the fit; `None` for none."""

    argument: str
    spec: Any

    @cached_property
    def names(self) -> list[str]:
        """The columns, without the constant that the bins replace."""
        given = () if self.spec is None else self.spec.column_names
        names = (name for name in given if name != "Intercept")
        return [re.sub(r"(?<=\d)\.0\]", "]", name) for name in names]

    def matrix(self, groups: pd.DataFrame) -> Any:
        """The sparse columns for other groups."""
        if self.spec is None:
            return coo_matrix((len(groups), 0))
        return model_matrix(self.argument, self.spec, groups)[1]


def encode_terms(terms: Terms, groups: pd.DataFrame) -> tuple[Encoder, Any]:
    """Learn a formula's columns from the groups; return it with those columns, sparse."""
    if terms.text == "1":
        return (empty := Encoder(terms.argument, None)), empty.matrix(groups)
    check_columns(terms, groups, MOST_COEFFICIENTS, FEWER_TERMS)
    spec, matrix = model_matrix(terms.argument, parse(terms.text), groups)
    return Encoder(terms.argument, spec), matrix
