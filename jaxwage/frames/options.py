"""Options of DataFrame functions that take one value or several."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxwage.errors import InputError, check_choice, check_limit, check_number, is_real

DECILES = tuple(step / 10 for step in range(1, 10))


def as_list(given: Any) -> list[Any]:
    """One value, or the values of any list, array or range."""
    if isinstance(given, np.ndarray):
        given = given[()] if given.ndim == 0 else given.ravel()
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    return [value.item() if isinstance(value, np.integer) else value for value in values]


def several(argument: str, given: Any) -> list[Any]:
    """One value or several, as a list that is not empty."""
    if not (values := as_list(given)):
        raise InputError(f"{argument} is empty. Give at least one value.")
    return values


def read_choices(argument: str, given: Any, choices: Collection[str]) -> list[str]:
    """Any of the choices, each once."""
    names = as_list(given)
    for name in names:
        check_choice(argument, name, choices)
    return list(dict.fromkeys(map(str, names)))


def read_amount(argument: str, value: Any) -> float:
    """A positive, finite amount of money. A float32 7.15 is 7.15 again."""
    check_number(argument, value, lambda x: 0 < x < math.inf, "a positive number, in wages' units")
    return float(str(value)) if type(value) is np.float32 else float(value)


def read_probability(argument: str, value: Any) -> float:
    """A probability, rid of the rounding noise that `arange` or float32 leaves in it."""
    value = value.item() if getattr(value, "shape", None) == () and not is_real(value) else value
    if not is_real(value) or not 0 < float(value) < 1:
        shown = value.item() if isinstance(value, np.generic) else value
        raise InputError(
            f"{argument} holds {shown!r}, but must lie between 0 and 1: the 10th percentile is 0.1."
        )
    return float(str(value)) if type(value) is np.float32 else float(f"{value:.14g}")


def read_probabilities(argument: str, given: Any, most: int) -> np.ndarray:
    """At most `most` probabilities, in the order given."""
    values = as_list(given)
    check_limit(argument, len(values), most)
    return np.array([read_probability(argument, value) for value in values])
