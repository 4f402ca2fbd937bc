"""Arguments that the quantile functions share, checked before any work."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxwage.errors import InputError, check_choice, check_count, check_limit
from jaxwage.frames._calls import key_from
from jaxwage.frames._programs import launch
from jaxwage.quantiles._options import MOST_QUANTILES, check_options
from jaxwage.quantiles._sparsity import INFERENCES

DECILES = np.arange(1, 10) / 10
BAND_DRAWS = 9_999


@dataclass(frozen=True)
class Options:
    """How uncertainty is computed."""

    inferences: list[str]
    bin_width: float | None
    draws: int
    level: float
    seed: int

    @cached_property
    def keys(self) -> tuple[PRNGKeyArray, PRNGKeyArray]:
        """For the bootstrap and for the band, as the array functions split them."""
        return launch(_split, key_from(self.seed), light=True)


def _split(key: PRNGKeyArray) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    first, second = jax.random.split(key)
    return first, second


def read_options(inference: Any, bin_width: Any, draws: int, level: float, seed: int) -> Options:
    """`inference` is one name, several, or "all"."""
    every = isinstance(inference, str) and inference == "all"
    names = read_choices("inference", INFERENCES if every else inference, INFERENCES)
    check_options(names[0], level, 1, draws=draws)
    check_count("seed", seed, least=0)
    width = None if bin_width is None else read_positive("bin_width", bin_width)
    return Options(names, width, int(draws), float(level), int(seed))


def several(argument: str, given: Any) -> list[Any]:
    """One value or a sequence of them, as a list that is not empty."""
    if isinstance(given, np.ndarray):
        given = given[()]
    sequence = isinstance(given, list | tuple | range | np.ndarray | pd.Index | pd.Series)
    values = list(given) if sequence else [given]
    if not values:
        raise InputError(f"{argument} is empty. Give at least one value.")
    return [value.item() if isinstance(value, np.integer) else value for value in values]


def read_choices(argument: str, given: Any, choices: Collection[str]) -> list[str]:
    """One of the choices or several, each once."""
    names = several(argument, given)
    for name in names:
        check_choice(argument, name, choices)
    return list(dict.fromkeys(names))


def read_positive(argument: str, value: Any) -> float:
    """A positive, finite number."""
    if not _is_number(value) or not 0 < float(value) < math.inf:
        raise InputError(f"{argument}={value!r} must be a positive number, in the wages' units.")
    return float(str(value)) if type(value) is np.float32 else float(value)


def read_probability(argument: str, value: Any) -> float:
    """A probability, rid of the rounding noise that `arange` or float32 leaves in it."""
    if not _is_number(value) or not 0 < float(value) < 1:
        shown = value.item() if isinstance(value, np.generic) else value
        raise InputError(
            f"{argument} holds {shown!r}, but must lie between 0 and 1: the 10th percentile is 0.1."
        )
    return float(str(value)) if type(value) is np.float32 else float(f"{value:.14g}")


def read_quantiles(given: Any) -> np.ndarray:
    """Distinct probabilities, in the order given."""
    values = several("quantiles", given)
    check_limit("quantiles", len(values), MOST_QUANTILES)
    return np.array(list(dict.fromkeys(read_probability("quantiles", value) for value in values)))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
