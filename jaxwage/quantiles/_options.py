"""The checks of options and sizes. They read only shapes, and so can run while tracing."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwage.errors import InputError, check_choice, check_level, check_limit
from jaxwage.numerics.checks import as_array
from jaxwage.numerics.limits import check_draws
from jaxwage.quantiles._samples import ByPeriod, split_periods
from jaxwage.quantiles._sparsity import INFERENCES

MOST_QUANTILES = 1_000
MOST_DRAWN_QUANTILES = 50_000_000
MOST_ROWS = 100_000_000
MOST_SCORES = 500_000_000


@dataclass(frozen=True)
class InferenceOptions:
    """How uncertainty is computed. The array functions take one inference, DataFrames several.

    If the user `named` the inference, a regression keeps Powell's sandwich even where it fails.
    """

    inferences: tuple[str, ...]
    draws: int
    band_draws: int
    level: float
    named: bool

    @property
    def resampled(self) -> bool:
        return "bootstrap" in self.inferences


def as_options(*given: str | None, draws: int, band_draws: int, level: float) -> InferenceOptions:
    """Refuse an unknown inference, or a level or a number of draws that cannot be used."""
    inferences = tuple("hall_sheather" if each is None else each for each in given)
    for inference in inferences:
        check_choice("inference", inference, INFERENCES)
    check_level(level)
    check_draws(draws, least=2)
    check_draws(band_draws, least=2, argument="band_draws")
    named = all(each is not None for each in given)
    return InferenceOptions(inferences, int(draws), int(band_draws), float(level), named)


def check_sizes(
    options: InferenceOptions,
    sizes: Sequence[int],
    quantiles: int,
    *,
    clustered: bool,
    adjusted: bool,
) -> None:
    """Refuse more quantiles, draws or rows than the limits. `sizes` has each sample's rows."""
    check_limit("quantiles", quantiles, MOST_QUANTILES)
    check_limit("draws times quantiles", options.draws * quantiles, MOST_DRAWN_QUANTILES)
    check_limit("band_draws times quantiles", options.band_draws * quantiles, MOST_DRAWN_QUANTILES)
    check_limit("rows (periods times those of the longest)", len(sizes) * max(sizes), MOST_ROWS)
    analytic = any(inference != "bootstrap" for inference in options.inferences)
    # These hold a number for every row at every quantile.
    if adjusted or "kernel" in options.inferences or (clustered and analytic):
        check_limit("rows times quantiles", sum(sizes) * quantiles, MOST_SCORES)


def as_probabilities(name: str, given: ArrayLike | Sequence[float]) -> Array:
    """A vector in the widest float, in which a float32 0.07 is 0.07 again."""
    values = jnp.atleast_1d(as_array(name, given))
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"{name} must be a number or a vector, but has shape {values.shape}.")
    wide = values.astype(float)
    return wide if wide.dtype == values.dtype else jnp.round(wide, 7)


def as_number(name: str, given: ArrayLike) -> Array:
    """One number, in the widest float."""
    if as_array(name, given).shape != ():
        raise InputError(f"{name} must be one number. Use jax.vmap to try several.")
    return as_probabilities(name, given)[0]


def as_tested(tested: ArrayLike | None, quantiles: Array) -> Array:
    """The mask of the quantiles that the band and the joint test cover."""
    mask = jnp.ones(quantiles.shape, bool) if tested is None else jnp.asarray(tested, bool)
    if mask.shape != quantiles.shape:
        raise InputError(f"tested has shape {mask.shape}, but quantiles has {quantiles.shape}.")
    return mask


def as_labels(cluster: ByPeriod | None, wages: Sequence[Array]) -> list[Array] | None:
    """Integer labels for each period's rows."""
    periods = None if cluster is None else split_periods("cluster", cluster, wages)
    for labels in periods or []:
        if not jnp.issubdtype(labels.dtype, jnp.integer):
            raise InputError(f"cluster must hold integer labels, but its dtype is {labels.dtype}.")
    return periods


def with_comparator(quantiles: Array, comparator: ArrayLike | None) -> tuple[Array, Array | None]:
    """The quantiles followed by the comparator, and the comparator's position."""
    if comparator is None:
        return quantiles, None
    return jnp.append(quantiles, as_number("comparator", comparator)), jnp.int32(quantiles.size)
