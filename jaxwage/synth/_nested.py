"""Donor weights that match predictors, under the predictor weights that fit the outcome best."""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxwage.errors import check_limit, check_number
from jaxwage.numerics.checks import as_vector, require_float64
from jaxwage.numerics.profile import is_wide
from jaxwage.numerics.sorting import argsort
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.synth import _inputs
from jaxwage.synth._batch import simplex_elements
from jaxwage.synth._cell import DonorGaps
from jaxwage.synth._least_norm import differentiable_weights
from jaxwage.synth._outer import OuterFit, solve_outer
from jaxwage.synth._simplex import REMEDIES
from jaxwage.synth._simplex_solver import typical_squared_length

MOST_EFFORT = 10_000
_CONSTANT = 1e-12  # a spread below this share of a predictor's size is rounding
_TIE_BREAK = 1e-4


class NestedWeights(Result):
    """The result of `nested_weights`.

    Attributes:
        weights: The donor weights, which are checked to be optimal for `predictor_weights`.
        predictor_weights: Those of the standardised predictors, adding up to one. A masked or
            constant predictor gets zero. Many sets give the same donor weights.
        loss: The mean squared gap in the outcome.
        lower_bound: The loss when the outcome is fitted directly; no predictor weights do better.
        inside_hull: Whether the donors can balance every predictor exactly. The predictor weights
            then do not matter, and `weights` fits the outcome best among those that balance.
    """

    weights: Float[Array, " donor"]
    predictor_weights: Float[Array, " predictor"]
    loss: Float[Array, ""]
    lower_bound: Float[Array, ""]
    inside_hull: Bool[Array, ""]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


def nested_weights(
    key: PRNGKeyArray,
    donor_predictors: Float[ArrayLike, "predictor donor"],
    treated_predictors: Float[ArrayLike, " predictor"],
    donor_outcomes: Float[ArrayLike, "time donor"],
    treated_outcomes: Float[ArrayLike, " time"],
    *,
    predictor_weights: Float[ArrayLike, " predictor"] | None = None,
    effort: float | Float[Array, ""] = 1.0,
    donor_mask: Bool[ArrayLike, " donor"] | None = None,
    predictor_mask: Bool[ArrayLike, " predictor"] | None = None,
    time_mask: Bool[ArrayLike, " time"] | None = None,
) -> NestedWeights:
    """The synthetic control of Abadie, Diamond and Hainmueller, by a global search.

    For predictor weights v, the donor weights w(v) minimise sum_m v_m (x_m - X_m w)^2 on the
    simplex, each predictor divided by its standard deviation over the treated unit and its
    donors. The search minimises mean((y - Y w(v))^2) over v with min(v) >= 1e-8 max(v). It is
    random and proves no optimum, except where the loss meets `lower_bound`. Derivatives hold the
    predictor weights fixed.

    Args:
        key: Drives the search.
        donor_predictors: The donors' predictors, in their own units.
        treated_predictors: The treated unit's.
        donor_outcomes: The donors' outcomes before the treatment.
        treated_outcomes: The treated unit's.
        predictor_weights: Fixed, non-negative weights to use instead of a search.
        effort: Multiplies the length of the search. A new value does not compile again.
        donor_mask: The donors that may get weight. Masked values may be NaN.
        predictor_mask: The predictors that count.
        time_mask: The dates that count.
    """
    require_float64("nested_weights")
    predictors = _inputs.as_matrix("donor_predictors", donor_predictors, ("predictor", "donor"))
    count, donors = predictors.shape
    outcomes = _inputs.as_matrix("donor_outcomes", donor_outcomes, ("time", donors))
    dates = len(outcomes)
    check_limit("donors", donors, _inputs.MOST_DONORS)
    check_limit("predictors", count, _inputs.MOST_PREDICTORS)
    check_limit("dates", dates, _inputs.MOST_ROWS)
    check_limit("values in donor_outcomes", outcomes.size, _inputs.MOST_CELLS)
    if not isinstance(effort, jax.Array):
        check_effort(effort)
    if predictor_weights is not None:
        predictor_weights = as_vector("predictor_weights", predictor_weights, count)
    return _fit(
        key,
        (predictors, as_vector("treated_predictors", treated_predictors, count)),
        (outcomes, as_vector("treated_outcomes", treated_outcomes, dates)),
        _inputs.as_mask("donor_mask", donor_mask, (donors,)),
        _inputs.as_mask("predictor_mask", predictor_mask, (count,)),
        _inputs.as_mask("time_mask", time_mask, (dates,)),
        predictor_weights,
        jnp.asarray(effort, float),
    )


def check_effort(effort: object) -> None:
    """Refuse an effort that is not a positive number within the limit."""
    wanted = f"above 0 and at most {MOST_EFFORT:,}; try 1"
    check_number("effort", effort, lambda x: 0 < x <= MOST_EFFORT, wanted)


def nested_elements(dates: int, donors: int, predictors: int) -> int:
    """The numbers that one fit holds at once: its search's 16 lanes, and its inner problems."""
    active = min(donors, predictors + 1)
    lane = 10 * donors + active * (12 * active + 4 * dates + 16 * predictors)
    return 16 * lane + 3 * simplex_elements(donors, predictors + dates)


@jax.jit
def _fit(
    key: PRNGKeyArray,
    predictors: tuple[Array, Array],
    outcomes: tuple[Array, Array],
    donor_mask: Array,
    predictor_mask: Array,
    time_mask: Array,
    given: Array | None,
    effort: Array,
) -> NestedWeights:
    donor_predictors, treated_predictors = predictors
    imbalance, valid = _inputs.masked_gaps(
        donor_predictors, treated_predictors, donor_mask, predictor_mask
    )
    outcome_gaps, valid_outcomes = _inputs.masked_gaps(*outcomes, donor_mask, time_mask)
    valid &= valid_outcomes & time_mask.any() & (effort > 0) & (effort <= MOST_EFFORT)
    # Sorting the donors by their distance makes the search independent of their given order.
    order = argsort(jnp.where(donor_mask, jnp.abs(outcome_gaps).sum(1), jnp.inf))
    mask = jnp.where(valid, donor_mask[order], jnp.arange(len(order)) == 0)
    counted = mask[:, None] & valid
    imbalance, varies = _standardise(imbalance[order] * counted, mask, treated_predictors)
    outcome_gaps = outcome_gaps[order] * counted
    size = _inputs.largest_size(stop_gradient(outcome_gaps))
    size *= jnp.sqrt(typical_squared_length((stop_gradient(outcome_gaps / size) ** 2).sum(1)))
    gaps = DonorGaps(imbalance, outcome_gaps / size, mask, varies)
    if given is not None:
        given = jnp.where(predictor_mask, given, 0)
        valid &= (jnp.isfinite(given) & (given >= 0)).all() & (given * varies > 0).any()
        given = jnp.where(valid, given, 1) * varies
        given /= _inputs.largest_size(stop_gradient(given))

    # A CPU runs a batch's searches in turn, since each already fills the vector units.
    solve = solve_outer if is_wide() else sequential_vmap(solve_outer)
    outer = solve(key, *stop_gradient((gaps, given, effort)))
    importance = outer.importance if given is None else given
    weights = differentiable_weights(
        _equivalent_least_squares(gaps, importance, outer), outer.weights
    )

    dates = jnp.maximum(time_mask.sum(), 1)
    loss = ((weights @ outcome_gaps) ** 2).sum() / dates
    bound = ((outer.bound_weights @ outcome_gaps) ** 2).sum() / dates
    fit = NestedWeights(
        status=first_failure((~valid, Status.INVALID_INPUT), (~outer.solved, Status.NOT_CONVERGED)),
        weights=jnp.zeros_like(weights).at[order].set(weights),
        predictor_weights=importance / jnp.where(varies.any(), importance.sum(), 1),
        loss=loss,
        lower_bound=jnp.minimum(bound, loss),
        inside_hull=outer.inside_hull & valid,
    )
    return nan_unless(fit.ok, fit)


def _standardise(gaps: Array, mask: Array, treated: Array) -> tuple[Array, Array]:
    """Gaps in standard deviations, shrunk together to lengths of at most one; and which vary."""
    largest_gap = stop_gradient(jnp.abs(gaps).max(0))
    varies = largest_gap > _CONSTANT * jnp.abs(treated)
    gaps = jnp.where(varies[None], gaps / jnp.where(varies, largest_gap, 1)[None], 0)
    mean = gaps.sum(0) / (mask.sum() + 1)
    # The treated unit's own gap is zero. The divisor n - 1 is common to all, and cancels below.
    squares = (jnp.where(mask[:, None], gaps - mean[None], 0) ** 2).sum(0) + mean**2
    gaps /= jnp.sqrt(jnp.where(varies, squares, 1))[None]
    return gaps / jnp.sqrt(_inputs.largest_size((stop_gradient(gaps) ** 2).sum(1))), varies


def _equivalent_least_squares(
    gaps: DonorGaps, importance: Array, outer: OuterFit
) -> Float[Array, "donor row"]:
    """The least-squares problem whose optimality conditions hold at the weights."""
    counts = importance > 0
    root = jnp.where(outer.inside_hull, counts, jnp.sqrt(jnp.where(counts, importance, 1)) * counts)
    outcomes = jnp.where(outer.inside_hull, _TIE_BREAK, 0) * gaps.outcomes
    return jnp.concatenate([gaps.predictors * root[None], outcomes], axis=1)
