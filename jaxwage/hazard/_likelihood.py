r"""The binomial likelihood with a complementary log-log link.

With the integrated hazard $\mu = e^\eta$ and the hazard $h = 1 - e^{-\mu}$, a cell with $d$ events
among $r$ at risk adds $d \log h - (r - d)\mu$ to the log-likelihood, which is concave in $\eta$.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxwage.hazard._cells import Cells
from jaxwage.hazard._information import cross_product

_SERIES_BELOW = 0.1
_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(10)]
_LOG_SERIES = [2 / (2 * k + 1) for k in range(10)]
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def _polynomial(coefficients: list[float], x: Array) -> Array:
    value = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return value


def integrated_hazard(eta: Array) -> Array:
    """$e^\\eta$, kept clear of underflow and overflow."""
    return jnp.exp(jnp.clip(eta, -300, 100))


def _probabilities(mu: Array) -> tuple[Array, Array]:
    """The hazard and its complement, each to full relative precision."""
    # One exponential and a series take a third of the time of XLA's `expm1`.
    survival = jnp.exp(-mu)
    series = mu * _polynomial(_SERIES, jnp.minimum(mu, _SERIES_BELOW))
    return jnp.where(mu < _SERIES_BELOW, series, 1 - survival), survival


@jax.custom_jvp
def _log(x: Array) -> Array:
    """The logarithm of a positive normal float64. XLA's own is not vectorised on a CPU."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    power = exponent.astype(jnp.int32).astype(x.dtype)
    return power * math.log(2) + ratio * _polynomial(_LOG_SERIES, ratio * ratio)


_log.defjvps(lambda tangent, _, x: tangent / x)


def cell_terms(eta: Array, events: Array, at_risk: Array) -> tuple[Array, Array]:
    """The log-likelihood of each cell and its derivative in `eta`."""
    mu = integrated_hazard(eta)
    hazard, survival = _probabilities(mu)
    survivors = (at_risk - events) * mu
    return events * _log(hazard) - survivors, events * mu * survival / hazard - survivors


def curvature(eta: Array, events: Array, at_risk: Array, expected: Array | bool) -> Array:
    """Each cell's expected or observed information about `eta`."""
    mu = integrated_hazard(eta)
    hazard, survival = _probabilities(mu)
    ratio = mu * survival / hazard
    observed = (at_risk - events) * mu + events * ratio * jnp.maximum(ratio + mu - 1, 0)
    return jnp.where(expected, at_risk * mu * ratio, observed)


class Likelihood(eqx.Module):
    """The log-likelihood of a table of counts in which each group has a weight."""

    cells: Cells
    events: Float[Array, "bin group"]
    at_risk: Float[Array, "bin group"]
    weights: Float[Array, " group"]

    def reweighted(self, factors: Float[Array, " group"]) -> "Likelihood":
        """The likelihood with each group's weight multiplied by a factor."""
        return Likelihood(self.cells, self.events, self.at_risk, self.weights * factors)

    def loss(self, parameters: Array) -> tuple[Float[Array, ""], Float[Array, " coefficient"]]:
        """The negative log-likelihood and its gradient."""

        def of_bin(eta: Array, events: Array, at_risk: Array) -> tuple[Array, tuple[Array, Array]]:
            value, score = cell_terms(eta, events, at_risk)
            score *= self.weights
            return score, (value @ self.weights, score.sum())

        sums, (values, bins) = self.cells.sweep(parameters, of_bin, self.events, self.at_risk)
        return -values.sum(), -self.cells.total(bins, sums)

    def information(
        self, parameters: Array, expected: Bool[Array, ""] | bool
    ) -> Float[Array, "coefficient coefficient"]:
        """The expected or the observed information."""

        def weight(eta: Array, events: Array, at_risk: Array) -> Array:
            return curvature(eta, events, at_risk, expected)

        return cross_product(
            self.cells, parameters, weight, self.weights, self.events, self.at_risk
        )

    def cluster_scores(
        self, parameters: Array, cluster: Int[Array, " group"], clusters: int
    ) -> Float[Array, "cluster coefficient"]:
        """The gradient of each cluster's log-likelihood."""

        def of_bin(eta: Array, events: Array, at_risk: Array) -> tuple[Array, Array]:
            score = self.weights * cell_terms(eta, events, at_risk)[1]
            return score, jax.ops.segment_sum(score, cluster, clusters)

        sums, bins = self.cells.sweep(parameters, of_bin, self.events, self.at_risk)
        return self.cells.total_by(cluster, bins, sums)

    def cluster_information(
        self, parameters: Array, direction: Array, cluster: Int[Array, " group"], clusters: int
    ) -> Float[Array, "cluster coefficient"]:
        """Each cluster's expected information times a direction."""
        along = self.cells.predictor(direction)

        def of_bin(
            eta: Array, events: Array, at_risk: Array, *inputs: Array
        ) -> tuple[Array, Array]:
            value = self.weights * curvature(eta, events, at_risk, True) * along(*inputs)
            return value, jax.ops.segment_sum(value, cluster, clusters)

        inputs = (direction[: len(self.events)], *self.cells.by_bin)
        sums, bins = self.cells.sweep(parameters, of_bin, self.events, self.at_risk, *inputs)
        return self.cells.total_by(cluster, bins, sums)
