"""Arguments that the quantile functions share, checked before any work."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxwage.errors import check_count
from jaxwage.frames.calls import key_from
from jaxwage.frames.options import DECILES, read_amount, read_choices, read_probabilities, several
from jaxwage.quantiles._options import MOST_QUANTILES, InferenceOptions, as_options
from jaxwage.quantiles._sparsity import INFERENCES

BAND_DRAWS = 9_999


@dataclass(frozen=True)
class QuantileOptions(InferenceOptions):
    """The array face's options, with the bins and the seed."""

    bin_width: float | None
    seed: int

    @cached_property
    def key(self) -> PRNGKeyArray:
        return key_from(self.seed)


def read_options(
    inference: Any, bin_width: Any, draws: int, level: float, seed: int
) -> QuantileOptions:
    """`inference` is one name, several, "all", or None for the default."""
    every = isinstance(inference, str) and inference == "all"
    listed = INFERENCES if every else several("inference", inference)
    names = [None] if inference is None else read_choices("inference", listed, INFERENCES)
    shared = as_options(*names, draws=draws, band_draws=BAND_DRAWS, level=level)
    check_count("seed", seed, least=0)
    width = None if bin_width is None else read_amount("bin_width", bin_width)
    return QuantileOptions(**vars(shared), bin_width=width, seed=int(seed))


def read_quantiles(given: Any) -> np.ndarray:
    """Distinct probabilities, in the order given; by default the deciles."""
    values = several("quantiles", DECILES if given is None else given)
    return pd.unique(read_probabilities("quantiles", values, MOST_QUANTILES))
