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


def integrated_hazard(eta: Array) -> Array:
    """$e^\\eta$, kept clear of underflow and overflow."""
    return jnp.exp(jnp.clip(eta, -300, 100))


def _probabilities(mu: Array) -> tuple[Array, Array]:
    """The hazard and its complement, each to full relative precision."""
    # One exponential and a series take a third of the time of XLA's `expm1`.
    survival, series = jnp.exp(-mu), jnp.zeros_like(mu)
    for coefficient in reversed(_SERIES):
        series = series * mu + coefficient
    return jnp.where(mu < _SERIES_BELOW, mu * series, 1 - survival), survival


def cell_terms(eta: Array, events: Array, at_risk: Array) -> tuple[Array, Array]:
    """The log-likelihood of each cell and its derivative in `eta`."""
    mu = integrated_hazard(eta)
    hazard, survival = _probabilities(mu)
    survivors = (at_risk - events) * mu
    return events * jnp.log(hazard) - survivors, events * mu * survival / hazard - survivors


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

        return cross_product(self.cells, parameters, weight, self.weights, self.events, self.at_risk)

    def cluster_scores(
        self, parameters: Array, cluster: Int[Array, " group"], clusters: int
    ) -> Float[Array, "cluster coefficient"]:
        """The gradient of each cluster's log-likelihood."""

        def of_bin(eta: Array, events: Array, at_risk: Array) -> tuple[Array, Array]:
            score = self.weights * cell_terms(eta, events, at_risk)[1]
            return score, jax.ops.segment_sum(score, cluster, clusters)

        sums, bins = self.cells.sweep(parameters, of_bin, self.events, self.at_risk)
        return self.cells.total_by(cluster, bins, sums)
