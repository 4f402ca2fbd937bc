"""The resampling probabilities that impose a null value and maximise the empirical likelihood.

Trede's (3.1), for n rows and the index I(p) of the rows weighted by p:

    maximise R = prod_i n p_i    subject to    sum_i p_i = 1  and  I(p) = null_value.

The search is in x = log(n p), which keeps p positive, and needs only the second constraint:

    minimise sum_i (exp(x_i) - 1 - x_i)    subject to    I(exp(x)) = null_value.

Adding a constant to x leaves I unchanged, and the best constant gives sum exp(x) = n. So the
minimum has sum p = 1 of itself, and its value is -sum x = -log R.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxwage.inequality._constrained import ConstrainedMinimum, minimize
from jaxwage.inequality._entropy import Theil
from jaxwage.inequality._index import INVALID, Index, Wages, check_index, is_valid
from jaxwage.inequality._sample import WageSample, prepare
from jaxwage.inequality._statistic import Statistic
from jaxwage.numerics.batching import lane_by_lane
from jaxwage.numerics.checks import as_float, check_shape, require_float64
from jaxwage.numerics.iterate import iterate
from jaxwage.numerics.sorting import sort
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless

UNREACHABLE = (
    "No reweighting of these wages, or no distribution of the fitted family, has the null value. "
    "Test a value nearer to the estimate."
)
# For a null far below the estimate there are local optima, with the weights concentrated near one
# wage or another. So if -2 log R exceeds the chi-squared value at 0.1%, or the search fails, it
# starts again from weights concentrated at each of these quantiles.
_RESTART_ABOVE = 10.83
_RESTART_QUANTILES = (0.03, 0.15, 0.3, 0.5, 0.7, 0.85, 0.97)


class NullWeights(Result):
    """The solution of Trede's (3.1)."""

    weights: Float[Array, " worker"]
    """Each row's probability of selection; they add up to 1."""
    statistic: Float[Array, ""]
    """-2 log R, which is asymptotically chi-squared with one degree of freedom."""
    remedies: ClassVar = {
        Status.INVALID_INPUT: INVALID,
        Status.INFEASIBLE: UNREACHABLE,
        Status.NOT_CONVERGED: "The weights were not found. Test a value nearer to the estimate.",
    }

    @property
    def p_value(self) -> Float[Array, ""]:
        """The asymptotic p-value of the empirical likelihood ratio test."""
        return jax.scipy.special.erfc(jnp.sqrt(self.statistic / 2))


def null_weights(
    wages: Wages,
    null_value: float | Float[Array, ""],
    *,
    index: Index = Theil(),
    weights: Wages | None = None,
) -> NullWeights:
    """Maximise the product of the rows' probabilities, given that the index has `null_value`.

    With sampling `weights`, the index is that of the probabilities times the weights.
    """
    require_float64("null_weights")
    check_index(index)
    sample = prepare(as_float("wages", wages).astype(float), weights)
    return _null_weights(index, sample, read_null(null_value))


def read_null(null_value: Any) -> Float[Array, ""]:
    """A scalar."""
    value = as_float("null_value", null_value)
    check_shape("null_value", value, ())
    return value


@eqx.filter_jit
def _null_weights(index: Index, sample: WageSample, null_value: Array) -> NullWeights:
    found = reweight(index._bind(sample), sample, null_value, is_valid(index, sample))
    if sample.position is None:
        return found
    weights = found.weights.at[sample.position].get(mode="fill", fill_value=0)
    return nan_unless(found.ok, NullWeights(found.status, weights, found.statistic))


def reweight(
    statistic: Statistic, sample: WageSample, null_value: Array, valid: Array
) -> NullWeights:
    """Null weights for the sample's rows, which must be the statistic's units."""
    valid &= jnp.isfinite(null_value)
    null_value = jnp.where(valid, null_value, jnp.nan)
    best = lane_by_lane(lambda: _search(statistic, sample, null_value))
    weights = sample.counts * jnp.exp(best.point)
    status = first_failure((~valid, Status.INVALID_INPUT), (True, best.status))
    return nan_unless(status == 0, NullWeights(status, weights / weights.sum(), 2 * best.value))


class _BestOfStarts(NamedTuple):
    best: ConstrainedMinimum
    attempts: Array


def _search(statistic: Statistic, sample: WageSample, null_value: Array) -> ConstrainedMinimum:
    """The best x, starting from equal probabilities and then, if in doubt, from others."""
    counts = sample.counts
    estimate = statistic.value(counts)
    scale = jnp.where(null_value == 0, jnp.abs(estimate), jnp.abs(null_value))

    def objective(x: Array) -> Array:
        return counts @ (jnp.exp(x) - 1 - x)

    def constraint(x: Array) -> Array:
        return (statistic.value(counts * jnp.exp(x)) - null_value) / scale

    def concentrated(attempt: Array) -> Array:
        """A start with p in proportion to a Cauchy density around one quantile of the wages."""
        ordered = sort(jnp.where(counts > 0, sample.wages, jnp.inf))
        rank = jnp.asarray(_RESTART_QUANTILES)[attempt - 1] * sample.design.count
        wage = ordered[rank.astype(jnp.int32)]
        width = 0.1 * jnp.where(wage > 0, wage, sample.mean(sample.wages))
        x = -jnp.log1p(((sample.wages - wage) / width) ** 2)
        return counts * (x - jnp.log(counts @ jnp.exp(x) / counts.sum()))

    def search(state: _BestOfStarts) -> _BestOfStarts:
        best, attempt = state
        start = jax.lax.cond(attempt == 0, lambda _: jnp.zeros_like(counts), concentrated, attempt)
        found = minimize(objective, constraint, start)
        wins = (found.status == 0) & ((best.status != 0) | (found.value < best.value - 1e-9))
        keep = jax.tree.map(lambda a, b: jnp.where(wins | (attempt == 0), a, b), found, best)
        return _BestOfStarts(keep, attempt + 1)

    def done(state: _BestOfStarts) -> Array:
        best, attempt = state
        doubtful = (best.status != 0) | (2 * best.value > _RESTART_ABOVE)
        return (attempt > 0) & ~(doubtful & (null_value < estimate))

    nothing = ConstrainedMinimum(jnp.zeros_like(counts), jnp.zeros((), counts.dtype), jnp.int32(0))
    steps = 1 + len(_RESTART_QUANTILES)
    last, _ = iterate(search, _BestOfStarts(nothing, jnp.int32(0)), done, max_steps=steps)
    return last.best
