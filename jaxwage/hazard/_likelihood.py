r"""The binomial likelihood with a complementary log-log link.

With the integrated hazard $\mu = e^\eta$ and the hazard $h = 1 - e^{-\mu}$, a cell with $d$ events
among $r$ at risk adds $d \log h - (r - d)\mu$ to the log-likelihood, which is concave in $\eta$.
This is the model of equations (8) to (10) of Brochu et al. The log-likelihood $\ell$ is the sum
over the cells, each times its group's weight, and $\eta = X\theta$ as in `_cells`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxwage.hazard._cells import BinPatterns, Cells, Chunk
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
    eta: Array,
    events: Array,
    at_risk: Array,
    expected: Array | bool,
    survivor_weight: Array | float = 1.0,
) -> Array:
    r"""Each cell's expected or observed information about `eta`.

    With $q = \mu e^{-\mu} / h$, the score is $dq - (r - d)\mu$ and the expected information is
    $r \mu q$. The observed information is, at a `survivor_weight` of $t = 1$,

    $$t (r - d) \mu + d q (q + \mu - t).$$

    A lower $t$ adds $1 - t$ times the score: it replaces part of the survivors' term $(r - d)\mu$
    by the events' term $dq$. The two balance at the optimum, and $dq$ hardly depends on $\eta$
    where hazards are small. So far from the optimum, a low $t$ predicts the optimum's information.
    """
    mu = integrated_hazard(eta)
    hazard, survival = probabilities(mu)
    density = mu * survival
    if expected is True:
        return at_risk * mu * density / hazard
    events_factor = jnp.maximum(density / hazard + mu - survivor_weight, 0)
    observed = survivor_weight * (at_risk - events) * mu * hazard + events * density * events_factor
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

    def sum_by_chunks(self, function: Callable[["Likelihood", Chunk], Any]) -> Any:
        """`Cells.sum_by_chunks`, with the likelihood of each chunk."""

        def of_chunk(chunk: Chunk) -> Any:
            tables = chunk.cut(self.events), chunk.cut(self.at_risk)
            return function(Likelihood(chunk.cells, *tables, chunk.weights(self.weights)), chunk)

        return self.cells.sum_by_chunks(of_chunk)

    def loss(self, parameters: Array) -> tuple[Float[Array, ""], Float[Array, " coefficient"]]:
        """The negative log-likelihood and its gradient."""
        return self.sum_by_chunks(lambda part, _: part._loss(parameters))

    def _loss(self, parameters: Array) -> tuple[Array, Array]:
        cells = self.cells

        # Adding up the values by group is several times as fast as adding them up by bin.
        def of_bin(eta: Array, pattern: BinPatterns, events: Array, at_risk: Array) -> Any:
            value, score = cell_terms(eta, events, at_risk, self.weights)
            terms = cells.pattern_terms(score, pattern), value
            return terms, (score.sum(), cells.kept_for_amounts(score))

        tables = self.events, self.at_risk
        (sums, values), (bins, scores) = cells.sum_over_bins(parameters, of_bin, *tables)
        sums = sums._replace(amounts=cells.at_amounts(scores))
        return -values.sum(), -cells.transposed_product(bins, sums)

    def information(
        self,
        parameters: Array,
        expected: Bool[Array, ""] | bool,
        survivor_weight: Array | float = 1.0,
    ) -> Float[Array, "coefficient coefficient"]:
        """The expected or the observed information; see `curvature` for `survivor_weight`."""

        def weight(eta: Array, events: Array, at_risk: Array) -> Array:
            return curvature(eta, events, at_risk, expected, survivor_weight)

        return cross_product(
            self.cells, parameters, weight, self.weights, self.events, self.at_risk
        )

    def cluster_scores(
        self, parameters: Array, cluster: Int[Array, " group"], clusters: int
    ) -> Float[Array, "cluster coefficient"]:
        """The gradient of each cluster's log-likelihood."""
        return self.sum_by_chunks(
            lambda part, chunk: part._cluster_scores(parameters, chunk.cut(cluster), clusters)
        ).T

    def _cluster_scores(self, parameters: Array, cluster: Array, clusters: int) -> Array:
        def score(eta: Array, events: Array, at_risk: Array) -> Array:
            return cell_terms(eta, events, at_risk, self.weights)[1]

        tables = self.events, self.at_risk
        return self.cells.transposed_product_by(cluster, clusters, parameters, score, *tables)

    def cluster_information(
        self, parameters: Array, direction: Array, cluster: Int[Array, " group"], clusters: int
    ) -> Float[Array, "cluster coefficient"]:
        """Each cluster's expected information times a direction."""

        def of_part(part: Likelihood, chunk: Chunk) -> Array:
            return part._cluster_information(parameters, direction, chunk.cut(cluster), clusters)

        return self.sum_by_chunks(of_part).T

    def _cluster_information(
        self, parameters: Array, direction: Array, cluster: Array, clusters: int
    ) -> Array:
        along = self.cells.predictor(direction)

        def of_bin(eta: Array, at_risk: Array, baseline: Array, pattern: BinPatterns) -> Array:
            # It is linear in those at risk, and ends in a quotient, which XLA computes only once.
            scaled = self.weights * at_risk * along(baseline, pattern)
            return curvature(eta, at_risk, scaled, True)

        inputs = (self.at_risk, direction[: len(self.events)], self.cells.patterns)
        return self.cells.transposed_product_by(cluster, clusters, parameters, of_bin, *inputs)
