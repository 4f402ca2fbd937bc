"""The tests and intervals of Trede's sections 2 and 4, all read from one set of resamples.

Each method compares t = (estimate - null) / unit with the pivots t_b of B resamples:

    method         Trede's name             pivot t_b            unit
    studentized    percentile-t, 4.3        t-ratio (4.12)       the standard error
    basic          percentile, 4.2          deviation            1
    percentile     other percentile, 4.1    minus the deviation  1

    equal tails:   p = 2 (1 + min(#{t_b >= t}, #{t_b <= t})) / (1 + B), at most 1
    symmetric:     p = (1 + #{|t_b| >= |t|}) / (1 + B)
"""

from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, Int

from jaxwage.errors import InputError, check_choice, check_level
from jaxwage.inequality._index import INVALID
from jaxwage.inequality._null_weights import UNREACHABLE
from jaxwage.inequality.names import METHODS, Inference
from jaxwage.numerics.elementary import sums_together
from jaxwage.numerics.sorting import sort
from jaxwage.numerics.status import Result, Status

Limits = tuple[Float[Array, ""], Float[Array, ""]]

REMEDIES = {
    Status.INVALID_INPUT: INVALID,
    Status.DEGENERATE: (
        "The standard error is zero or undefined: all wages are equal, or a stratum, subset or "
        "group has a single cluster or worker. Use a larger sample, or merge it with another."
    ),
    Status.INFEASIBLE: UNREACHABLE,
    Status.SINGULAR: "The fitted tail gives no finite index. Use nonparametric resampling.",
    Status.NOT_CONVERGED: (
        "The distribution to resample from was not found. Use nonparametric resampling, or test "
        "a value nearer to the estimate."
    ),
}


class Bootstrap(Result):
    """An estimate and its resamples. The methods also work on a batch that `vmap` returned.

    A resample of equal wages has no standard error, and its t-ratio counts as infinite. One with
    no index at all, as when it holds only zeros, is NaN and is left out: see `undefined`.
    """

    estimate: Float[Array, ""]
    std_error: Float[Array, ""]
    """Linearised, with m / (m - 1) for a stratum of m units."""
    deviations: Float[Array, " draw"]
    """Each resample's index, less that of the population it was drawn from."""
    t_ratios: Float[Array, " draw"]
    """Each deviation over its own resample's standard error."""
    remedies: ClassVar = REMEDIES

    @property
    def undefined(self) -> Int[Array, ""]:
        """The number of resamples without an index."""
        return jnp.isnan(self.deviations).sum(-1)

    def p_value(
        self, null_value: float | Float[Array, ""], inference: Inference = "studentized"
    ) -> Float[Array, ""]:
        """The two-sided p-value: (1 + hits) / (1 + draws), doubled for equal tails, at most 1."""
        self._check(inference)
        gap = self.estimate - null_value
        if inference == "normal":
            return special.erfc(jnp.abs(gap / self.std_error) * 0.5**0.5)
        pivots, unit = self._pivots(inference)
        if inference.endswith("symmetric"):
            return _tail_share(jnp.abs(pivots), jnp.abs(gap / unit))
        return jnp.minimum(2 * _tail_share(pivots, gap / unit, smaller=True), 1)

    def interval(self, inference: Inference = "studentized", *, level: float = 0.95) -> Limits:
        """The values that `p_value` does not reject; unbounded if the draws are too few."""
        self._check(inference)
        check_level(level)
        if inference == "normal":
            half_width = self.std_error * special.ndtri(
                jnp.asarray((1 + level) / 2, self.estimate.dtype)
            )
            return self.estimate - half_width, self.estimate + half_width
        pivots, unit = self._pivots(inference)
        if inference.endswith("symmetric"):
            half_width = unit * _critical_value(jnp.abs(pivots), 1 - level)
            return self.estimate - half_width, self.estimate + half_width
        upper, lower = (_critical_value(sign * pivots, (1 - level) / 2) for sign in (1, -1))
        return self.estimate - unit * upper, self.estimate + unit * lower

    def _check(self, inference: str) -> None:
        check_choice("inference", inference, METHODS)

    def _pivots(self, inference: str) -> tuple[Array, Array | int]:
        """The draws that stand for (estimate - truth) / unit, and that unit."""
        if inference.startswith("studentized"):
            return self.t_ratios, self.std_error
        return (-self.deviations if inference == "percentile" else self.deviations), 1


class BootstrapTest(Bootstrap):
    """A `Bootstrap` with the p-values of one null value."""

    p_values: dict[str, Float[Array, ""]]
    """By method. Under the null there is no `percentile`, which breaks down there."""
    under_null: bool = eqx.field(static=True)

    def _check(self, inference: str) -> None:
        Bootstrap._check(self, inference)
        if self.under_null and inference != "normal":
            raise InputError(
                "Resamples drawn under a null serve that value alone. Read p_values, or use "
                "inequality.invert_test for an interval."
            )


def _count(marks: list[Array], dtype: jnp.dtype) -> list[Array]:
    ones = [mark.astype(jnp.int32) for mark in jnp.broadcast_arrays(*marks)]
    return [total.astype(dtype) for total in sums_together(ones)]


@partial(jax.jit, static_argnames="smaller")
def _tail_share(pivots: Array, observed: Array, *, smaller: bool = False) -> Array:
    """The share of draws at or above the observed value, or else the `smaller` of the two tails."""
    # A draw that equals the observed value but for rounding is a hit.
    slack = float(jnp.finfo(pivots.dtype).eps) ** 0.6 * jnp.abs(observed)
    low, high = observed - slack, observed + slack
    # A NaN is the one value that does not equal itself.
    marks = [pivots == pivots, pivots >= low[..., None]]
    if smaller:
        marks.append(pivots <= high[..., None])
    defined, *hits = _count(marks, pivots.dtype)
    share = (1 + jnp.minimum(hits[0], hits[-1])) / (1 + defined)
    return jnp.where(jnp.isfinite(observed), share, jnp.nan)


@partial(jax.jit, static_argnums=1)
def _critical_value(pivots: Array, alpha: float) -> Array:
    """The floor((B + 1) alpha)-th highest of the B pivots that are not NaN."""
    (defined,) = _count([pivots == pivots], pivots.dtype)
    beyond = jnp.floor((defined + 1) * alpha * (1 + 1e-6))
    position = (defined - beyond).astype(jnp.int32)[..., None]
    value = jnp.take_along_axis(sort(pivots), position, -1, mode="clip")[..., 0]
    return jnp.where(beyond < 1, jnp.inf, value)
