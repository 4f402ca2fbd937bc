"""One event at a time: its elasticity, and its rank among its placebos."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxwage.errors import InputError, check_choice, check_level, check_limit
from jaxwage.numerics.checks import as_array, as_float, as_vector
from jaxwage.numerics.limits import MOST_EVENTS
from jaxwage.numerics.sorting import sort
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.synth import _inputs

EFFECTS = ("relative", "difference")
REMEDIES = {
    Status.INVALID_INPUT: "An unmasked estimate, placebo or rank is NaN, infinite or out of "
    "range, or the masks leave no event. Look for a fit that failed, and mask or mend it.",
}


def elasticities(
    outcomes: Float[ArrayLike, "*batch time"],
    synthetic: Float[ArrayLike, "*batch time"],
    rise: Float[ArrayLike, "*#batch"] = 1.0,
    *,
    time_mask: Bool[ArrayLike, "*#batch time"] | None = None,
    effect: str = "relative",
) -> Float[Array, "*batch"]:
    """The mean gap over the last axis, as a share of the mean synthetic outcome, per unit `rise`.

    With `effect="difference"` the gap is not divided by the synthetic outcome, which suits
    outcomes in logarithms. A NaN at an unmasked date, or no such date, gives NaN.
    """
    check_choice("effect", effect, EFFECTS)
    actual, control = as_float("outcomes", outcomes), as_float("synthetic", synthetic)
    if actual.ndim == 0 or actual.shape != control.shape:
        raise InputError(
            f"outcomes has shape {actual.shape} and synthetic has {control.shape}. "
            "Give them one shape, with time on the last axis."
        )
    mask = _broadcast("time_mask", True if time_mask is None else time_mask, actual.shape) != 0
    gap = jnp.where(mask, actual - control, 0).sum(-1)
    base = jnp.where(mask, control if effect == "relative" else jnp.ones_like(control), 0).sum(-1)
    return gap / base / _broadcast("rise", rise, gap.shape).astype(gap.dtype)


def _broadcast(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    array = as_array(name, values)
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError as error:
        raise InputError(f"{name} has shape {array.shape}, but must fit {shape}.") from error


class PlaceboRanks(Result):
    """The result of `placebo_ranks`.

    Attributes:
        ranks: Each event's percentile rank; one half for an event without placebos.
        conf_low: The least effect that the event's own rank test does not reject.
        conf_high: The greatest. Both are infinite where the placebos are too few for the level.
    """

    ranks: Float[Array, " event"]
    conf_low: Float[Array, " event"]
    conf_high: Float[Array, " event"]
    remedies: ClassVar[Mapping[Status, str]] = REMEDIES


def placebo_ranks(
    estimates: Float[ArrayLike, " event"],
    placebos: Float[ArrayLike, "event donor"],
    *,
    donor_mask: Bool[ArrayLike, "event donor"] | None = None,
    level: float = 0.95,
) -> PlaceboRanks:
    """Rank each estimate among its placebos, and invert the rank for an interval.

    The percentile rank is r / (N + 1), where r counts from the smallest and N is the placebos
    plus one. A tie counts one half. For the ranks under an effect t, pass `estimates - t`.
    """
    check_level(level)
    return _placebo_ranks(*read_events(estimates, placebos, donor_mask), (1 - level) / 2)


def read_events(estimates: Any, placebos: Any, donor_mask: Any) -> tuple[Array, Array, Array]:
    """Estimates, placebos and their mask, with shapes checked."""
    vector = as_vector("estimates", estimates)
    matrix = _inputs.as_matrix("placebos", placebos, (len(vector), "donor"))
    check_limit("events", len(vector), MOST_EVENTS)
    check_limit("placebos", matrix.size, _inputs.MOST_CELLS)
    return vector, matrix, _inputs.as_mask("donor_mask", donor_mask, matrix.shape)


def usable(estimates: Array, placebos: Array, mask: Array) -> Bool[Array, ""]:
    """Whether there is an event, and every unmasked number is finite."""
    return mask.any() & (~mask | jnp.isfinite(estimates[:, None] - placebos)).all()


def percentile_ranks(estimates: Array, placebos: Array, mask: Array) -> Float[Array, " event"]:
    """The Weibull-Gumbel ranks r / (J + 2) among J placebos, with no check of the input.

    Here r = 1 + (placebos below) + (placebos equal) / 2. With S = sum_j sign(estimate - placebo_j),
    r = (J + 2 + S) / 2, so the rank is 1/2 + S / (2J + 4) and needs no sort.
    """
    sign_sum = jnp.where(mask, jnp.sign(estimates[:, None] - placebos), 0).sum(1)
    return 0.5 + sign_sum / (2 * mask.sum(1) + 4).astype(sign_sum.dtype)


@jax.jit
def _placebo_ranks(estimates: Array, placebos: Array, mask: Array, tail: Array) -> PlaceboRanks:
    differences = sort(jnp.where(mask, estimates[:, None] - placebos, jnp.inf))
    count = mask.sum(1)
    # The ranks 1 / (N + 1), ..., k / (N + 1) lie below the tail, and so are rejected.
    rejected = jnp.ceil(tail * (count + 2) * (1 - 1e-6)).astype(int) - 1
    low, high = (
        differences[jnp.arange(len(differences)), at] for at in (rejected - 1, count - rejected)
    )
    result = PlaceboRanks(
        first_failure((~usable(estimates, placebos, mask), Status.INVALID_INPUT)),
        percentile_ranks(estimates, placebos, mask),
        jnp.where(rejected > 0, low, -jnp.inf),
        jnp.where(rejected > 0, high, jnp.inf),
    )
    return nan_unless(result.ok, result)
