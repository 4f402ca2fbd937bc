"""The interval of all null values that the test under the null does not reject.

Each limit is estimate + side * d * std_error, for side = -1 or 1 and a distance d at which the
p-value falls to 1 - level. The search tries d = 1, 2.5, 4.75, ... until the test rejects, and then
bisects. If it never rejects, the limit is infinite.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.errors import check_choice, check_level
from jaxwage.inequality._bootstrap import checked_sample, resample
from jaxwage.inequality._entropy import Theil
from jaxwage.inequality._index import Index, Wages, is_valid
from jaxwage.inequality._results import REMEDIES
from jaxwage.inequality._sample import WageSample
from jaxwage.inequality.names import METHODS, Inference, Resampling
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.iterate import iterate
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless

# Both are distances from the estimate, in standard errors.
_PRECISION = 1e-3
_FARTHEST = 1e4
# By the search for null weights, which for smoothed wages has eight nodes a row.
_HELD_A_ROW = 200


class Interval(Result):
    """An estimate with a confidence interval."""

    estimate: Float[Array, ""]
    std_error: Float[Array, ""]
    conf_low: Float[Array, ""]
    conf_high: Float[Array, ""]
    remedies: ClassVar = REMEDIES


class _LimitBracket(NamedTuple):
    """The farthest distance that the test has accepted, and the nearest that it has rejected."""

    inside: Array
    outside: Array
    status: Array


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
    sample: WageSample,
    index: Index,
    scheme: str,
    inference: Inference,
    draws: int,
    level: float,
) -> Interval:
    estimate, variance = index._bind(sample).linearize(sample.counts)
    std_error = jnp.sqrt(variance)
    status = first_failure(
        (~is_valid(index, sample), Status.INVALID_INPUT),
        (sample.equal_wages | sample.design.lonely | ~(variance > 0), Status.DEGENERATE),
    )

    def limit(side: Array) -> tuple[Array, Array]:
        def narrow(bracket: _LimitBracket) -> _LimitBracket:
            inside, outside = bracket.inside, bracket.outside
            trial = jnp.where(jnp.isinf(outside), 1 + 1.5 * inside, (inside + outside) / 2)
            null = estimate + side * trial * std_error
            (found,) = resample(key, sample, (index,), scheme, null, draws)
            # A null out of reach has the p-value NaN, which rejects it. That is no failure.
            accepted = found.p_value(null, inference) > (1 - level) * (1 + 1e-9)
            failure = jnp.where(found.status == Status.INFEASIBLE.value, 0, found.status)
            return _LimitBracket(
                jnp.where(accepted, trial, inside), jnp.where(accepted, outside, trial), failure
            )

        def done(bracket: _LimitBracket) -> Array:
            precise = bracket.outside - bracket.inside < _PRECISION
            return precise | (bracket.inside > _FARTHEST) | (bracket.status != 0)

        start = _LimitBracket(jnp.zeros(()), jnp.asarray(jnp.inf), status)
        last, _ = iterate(narrow, start, done, max_steps=100)
        distance = jnp.where(jnp.isinf(last.outside), last.outside, last.inside)
        return estimate + side * distance * std_error, last.status

    held = _HELD_A_ROW * sample.wages.size
    limits, failures = map_rows(limit, jnp.array([-1.0, 1.0]), elements=held)
    status = failures.max()
    return nan_unless(status == 0, Interval(status, estimate, std_error, limits[0], limits[1]))
