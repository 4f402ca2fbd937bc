"""Maximum likelihood for the Singh-Maddala and lognormal distributions, free or under a null."""

from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxwage.errors import check_choice
from jaxwage.inequality._constrained import minimize
from jaxwage.inequality._entropy import Theil
from jaxwage.inequality._index import INVALID, Index, Wages, check_index
from jaxwage.inequality._null_weights import UNREACHABLE, read_null
from jaxwage.inequality._sample import WageSample, prepare
from jaxwage.numerics.batching import lane_by_lane
from jaxwage.numerics.checks import as_float, require_float64
from jaxwage.numerics.distributions import Distribution, Lognormal, SinghMaddala
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless

FAMILIES = ("singh_maddala", "lognormal")
# Small samples often have their maximum at an infinite c, the Weibull distribution.
_LARGEST_C = 1000.0


class DistributionFit(Result):
    """A fitted distribution."""

    distribution: Distribution
    log_likelihood: Float[Array, ""]
    """With sampling weights, these are scaled to add up to the number of rows."""
    remedies: ClassVar = {
        Status.INVALID_INPUT: INVALID,
        Status.DEGENERATE: "All wages are equal, so no distribution can be fitted.",
        Status.INFEASIBLE: UNREACHABLE,
        Status.NOT_CONVERGED: (
            "The likelihood has no maximum, as when wages pile up at their lowest value. "
            "Use the lognormal family, or no parametric one."
        ),
    }


def fit_distribution(
    wages: Wages,
    *,
    family: Literal["singh_maddala", "lognormal"] = "singh_maddala",
    weights: Wages | None = None,
    null_value: float | Float[Array, ""] | None = None,
    index: Index = Theil(),
) -> DistributionFit:
    """Fit positive wages by maximum likelihood; given `null_value`, with `index` held at it.

    Singh-Maddala's c is at most 1000, where the distribution is all but Weibull's.
    """
    require_float64("fit_distribution")
    check_choice("family", family, FAMILIES)
    check_index(index)
    sample = prepare(as_float("wages", wages).astype(float), weights)
    return fit_family(family, sample, index, None if null_value is None else read_null(null_value))


@eqx.filter_jit
def fit_family(
    family: str, sample: WageSample, index: Index, null_value: Array | None
) -> DistributionFit:
    """`fit_distribution` for a checked sample."""
    logs = jnp.log(sample.wages)
    centre = sample.mean(logs)
    spread = jnp.sqrt(sample.mean((logs - centre) ** 2))

    def distribution(x: Array) -> Distribution:
        """x holds the location and log width of log wages, standardised, and about c ** -0.5."""
        location, width = centre + spread * x[0], spread * jnp.exp(x[1])
        if family == "lognormal":
            return Lognormal(width, scale=jnp.exp(location))
        # In 1 / c, with the scale moving along, the Weibull limit is an ordinary point.
        c = 1 / (x[2] ** 2 + 1 / _LARGEST_C)
        return SinghMaddala(1 / width, c, scale=jnp.exp(location + width * jnp.log(c)))

    def objective(x: Array) -> Array:
        """Minus the mean log density of the standardised log wages, which has no units."""
        return -sample.mean(distribution(x).log_density(sample.wages) + logs) - jnp.log(spread)

    def constraint(x: Array) -> Array:
        assert null_value is not None
        return (index.of(distribution(x)) - null_value) / jnp.where(null_value, null_value, 1)

    # A thin tail and a narrow start, for which the index is finite.
    width = -0.4 - jnp.log(jnp.maximum(1, 1.5 * spread * max(abs(index._order), 1)))
    start = jnp.zeros(2) if family == "lognormal" else jnp.array([0.1, width, 0.6])
    best = lane_by_lane(
        lambda: minimize(objective, None if null_value is None else constraint, start)
    )
    known = True if null_value is None else jnp.isfinite(null_value)
    status = first_failure(
        (~(sample.valid & jnp.isfinite(centre) & known), Status.INVALID_INPUT),
        (sample.equal_wages, Status.DEGENERATE),
        (True, best.status),
    )
    log_likelihood = -sample.design.count * (best.value + centre + jnp.log(spread))
    fitted = jax.tree.map(jnp.asarray, distribution(best.point))
    return nan_unless(status == 0, DistributionFit(status, fitted, log_likelihood))
