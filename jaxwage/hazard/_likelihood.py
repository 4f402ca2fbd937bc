r"""The binomial likelihood with a complementary log-log link.

With the integrated hazard $\mu = e^\eta$ and the hazard $h = 1 - e^{-\mu}$, a cell with $d$ events
among $r$ at risk adds $d \log h - (r - d)\mu$ to the log-likelihood, which is concave in $\eta$.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxwage.hazard._cells import Cells, Sums, accumulate
from jaxwage.hazard._exponentials import exp, probabilities
from jaxwage.hazard._information import cross_product
from jaxwage.numerics.elementary import log


def integrated_hazard(eta: Array) -> Array:
    """$e^\\eta$, kept clear of underflow and overflow."""
    if eta.dtype != jnp.float64:
        return jnp.exp(jnp.minimum(eta, 80))
    return exp(jnp.clip(eta, -300, 100))


def cell_terms(eta: Array, events: Array, at_risk: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted log-likelihood of each cell and its derivative in `eta`."""
    mu = integrated_hazard(eta)
    hazard, survival = probabilities(mu)
    events, survivors = weights * events, weights * (at_risk - events) * mu
    # Dividing last makes XLA store the score, and not compute it again for each dummy.
    return events * log(hazard) - survivors, (events * mu * survival - survivors * hazard) / hazard


def curvature(
    eta: Array, events: Array, at_risk: Array, expected: Array | bool, trust: Array | float = 1.0
) -> Array:
    """Each cell's expected or observed information about `eta`.

    At the optimum the survivors' term of the score balances the events' term. A `trust` below one
    takes the rest of the former from the latter, and so foresees the optimum's information.
    """
    mu = integrated_hazard(eta)
    hazard, survival = probabilities(mu)
    density = mu * survival
    slope = jnp.maximum(density / hazard + mu - trust, 0)
    observed = trust * (at_risk - events) * mu * hazard + events * density * slope
    return jnp.where(expected, at_risk * mu * density, observed) / hazard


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
        cells, predictor = self.cells, self.cells.predictor(parameters)

        # Adding up the values by group is several times as fast as adding them up by bin.
        def step(totals: tuple[Sums, Array], inputs: Any) -> tuple[tuple[Sums, Array], Array]:
            baseline, pattern, events, at_risk = inputs
            eta = predictor(baseline, *pattern)
            value, score = cell_terms(eta, events, at_risk, self.weights)
            return (accumulate(totals[0], score, *pattern), totals[1] + value), score.sum()

        inputs = (parameters[: len(self.events)], cells.by_bin, self.events, self.at_risk)
        start = (cells.no_sums(), jnp.zeros_like(self.weights))
        (sums, values), bins = jax.lax.scan(step, start, inputs)
        return -values.sum(), -cells.total(bins, sums)

    def information(
        self, parameters: Array, expected: Bool[Array, ""] | bool, trust: Array | float = 1.0
    ) -> Float[Array, "coefficient coefficient"]:
        """The expected or the observed information; see `curvature` for `trust`."""

        def weight(eta: Array, events: Array, at_risk: Array) -> Array:
            return curvature(eta, events, at_risk, expected, trust)

        return cross_product(
            self.cells, parameters, weight, self.weights, self.events, self.at_risk
        )

    def cluster_scores(
        self, parameters: Array, cluster: Int[Array, " group"], clusters: int
    ) -> Float[Array, "cluster coefficient"]:
        """The gradient of each cluster's log-likelihood."""

        def of_bin(eta: Array, events: Array, at_risk: Array) -> tuple[Array, Array]:
            score = cell_terms(eta, events, at_risk, self.weights)[1]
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
