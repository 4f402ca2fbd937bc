"""Arguments that the quantile functions share, checked before any work."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxwage.errors import check_count
from jaxwage.frames.calls import key_from
from jaxwage.frames.options import DECILES, read_amount, read_choices, read_probabilities, several
from jaxwage.programs.running import launch
from jaxwage.quantiles._options import MOST_QUANTILES, check_options
from jaxwage.quantiles._sparsity import INFERENCES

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
    names = read_choices(
        "inference", INFERENCES if every else several("inference", inference), INFERENCES
    )
    check_options(names[0], level, 1, draws=draws)
    check_count("seed", seed, least=0)
    width = None if bin_width is None else read_amount("bin_width", bin_width)
    return Options(names, width, int(draws), float(level), int(seed))


def read_quantiles(given: Any) -> np.ndarray:
    """Distinct probabilities, in the order given; by default the deciles."""
    values = several("quantiles", DECILES if given is None else given)
    return pd.unique(read_probabilities("quantiles", values, MOST_QUANTILES))
