"""The interval of all null values that the test under the null does not reject."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.errors import check_choice, check_level
from jaxwage.inequality._bootstrap import checked_sample, resample
from jaxwage.inequality._entropy import Theil
from jaxwage.inequality._index import Index, Wages, is_valid
from jaxwage.inequality._results import REMEDIES
from jaxwage.inequality._sample import Sample
from jaxwage.inequality.names import METHODS, Inference, Resampling
from jaxwage.numerics.iterate import iterate
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless

_PRECISION = 1e-3
_FARTHEST = 1e4


class Interval(Result):
    """An estimate with a confidence interval."""

    estimate: Float[Array, ""]
    std_error: Float[Array, ""]
    conf_low: Float[Array, ""]
    conf_high: Float[Array, ""]
    remedies: ClassVar = REMEDIES


def invert_test(
    key: PRNGKeyArray,
    wages: Wages,
    *,
    index: Index = Theil(),
    weights: Wages | None = None,
    resampling: Resampling = "nonparametric",
    inference: Inference = "studentized",
    draws: int = 999,
    level: float = 0.95,
) -> Interval:
    """Invert `bootstrap_test(..., under_null=True)`, with the same key for every null value.

    Each limit is the crossing found by stepping out from the estimate and then bisecting, to a
    thousandth of a standard error. A value out of reach of the resampling counts as rejected.
    """
    check_choice("inference", inference, [method for method in METHODS if method != "percentile"])
    check_level(level)
    sample = checked_sample(wages, weights, {}, (index,), resampling, True, draws)
    return _invert(key, sample, index, resampling, inference, int(draws), level)


@eqx.filter_jit
def _invert(
    key: Array,
    sample: Sample,
    index: Index,
    scheme: str,
    inference: Inference,
    draws: int,
    level: float,
) -> Interval:
    estimate, variance = index._bind(sample).linearize(sample.ones)
    std_error = jnp.sqrt(variance)
    status = first_failure(
        (~is_valid(index, sample), Status.INVALID_INPUT),
        (sample.constant | sample.design.lonely | ~(variance > 0), Status.DEGENERATE),
    )

    def limit(side: Array) -> tuple[Array, Array]:
        """Distances are in standard errors."""

        def narrow(state: tuple) -> tuple:
            inside, outside, _ = state
            trial = jnp.where(jnp.isinf(outside), 1 + 1.5 * inside, (inside + outside) / 2)
            null = estimate + side * trial * std_error
            (found,) = resample(key, sample, (index,), scheme, null, draws)
            kept = found.p_value(null, inference) > (1 - level) * (1 + 1e-9)
            failure = jnp.where(found.status == Status.INFEASIBLE.value, 0, found.status)
            return jnp.where(kept, trial, inside), jnp.where(kept, outside, trial), failure

        def done(state: tuple) -> Array:
            return (state[1] - state[0] < _PRECISION) | (state[0] > _FARTHEST) | (state[2] != 0)

        start = (jnp.zeros(()), jnp.asarray(jnp.inf), status)
        (inside, outside, failure), _ = iterate(narrow, start, done, max_steps=100)
        distance = jnp.where(jnp.isinf(outside), outside, inside)
        return estimate + side * distance * std_error, failure

    limits, failures = lax.map(limit, jnp.array([-1.0, 1.0]))
    status = failures.max()
    return nan_unless(status == 0, Interval(status, estimate, std_error, limits[0], limits[1]))
