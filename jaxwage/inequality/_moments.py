"""Indices that are functions of moments: a resample is then one matrix product.

Unit u has the count c_u, the weight t_0u, and the weighted totals t_ku of the features k = 1, 2,
..., each less its origin. With the sums S_k = sum_u c_u t_ku, the index is

    I = function(S_1 / S_0 + origin_1, S_2 / S_0 + origin_2, ...).

Its variance is the delta method's, Trede's (2.3) times n / (n - 1). In one stratum of n units,

    V = n / (n - 1) sum_u c_u (sum_k D_k t_ku)^2 = n / (n - 1) sum_jk D_j D_k Q_jk,

where D_k = dI / dS_k and Q_jk = sum_u c_u t_ju t_ku. S and Q are both linear in the counts, so one
product of a fixed matrix with the counts gives them for many resamples.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, combinations_with_replacement

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxwage.errors import InputError
from jaxwage.inequality._index import Index
from jaxwage.inequality._sample import WageSample
from jaxwage.inequality._statistic import (
    BLOCK,
    WIDEST_TOGETHER,
    Draws,
    Statistic,
    variance_from_terms,
)
from jaxwage.numerics.distributions import Distribution, survival_quadrature
from jaxwage.numerics.elementary import matmul

# The products of more features than this cost more than the scores themselves.
_MOST_FEATURES = 4
# The means come as a list: in one array, those of many resamples would not vectorise.
OfMeans = Callable[[Sequence[Array]], Array]


class MomentStatistic(Statistic):
    """`function` of the weighted means of some features."""

    totals: Float[Array, "1+feature unit"]
    """Each unit's weight, then its weighted totals of the features less their `origin`."""
    summands: list[Float[Array, "summand unit"]] | None
    """The rows that sum to S and Q, in one or two blocks; `None` to use the units' scores."""
    origin: Float[Array, " feature"]
    function: OfMeans = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)

    def value(self, counts: Float[Array, " unit"]) -> Float[Array, ""]:
        return self._of_sums(matmul(self.totals, counts))

    def _of_sums(self, sums: Sequence[Array] | Array) -> Array:
        """The index from S_0, S_1, ..."""
        means = [total / sums[0] + self.origin[k] for k, total in enumerate(sums[1:])]
        return self.function(means)

    def for_draws(self, draws: int) -> Statistic:
        if self.summands is None or self.width > WIDEST_TOGETHER:
            return self
        # In a block of their own, the rows for Q cost nothing in a program that reads no t-ratio.
        blocks = [_stack(rows) for rows in _summands(self.totals, self.weighted)]
        return replace(self, summands=blocks)

    def reduce(self, counts: Float[Array, "draw unit"]) -> Sequence[Array]:
        if self.summands is None:
            return Statistic.reduce(self, counts)
        return [sums for block in self.summands for sums in matmul(block, counts.T)]

    def reduce_blocks(self, counts: Int[Array, "draw unit"], blocks: Array) -> Sequence[Array]:
        if self.summands is None:
            return Statistic.reduce_blocks(self, counts, blocks)
        (summands,) = self.summands

        def add(block: Array, sums: Array) -> Array:
            rows, drawn = (
                lax.dynamic_slice_in_dim(a, block * BLOCK, BLOCK, 1) for a in (summands, counts)
            )
            return sums + rows @ drawn.astype(rows.dtype).T

        return list(
            lax.fori_loop(0, blocks, add, jnp.zeros((len(summands), len(counts)), summands.dtype))
        )

    def finish(self, reduced: Sequence[Array]) -> Draws:
        if self.summands is None:
            return Statistic.finish(self, reduced)
        size = self.totals.shape[0]
        if self.weighted:
            sums, product_sums = list(reduced[:size]), reduced[size:]
        else:
            # S_0 = Q_00 is the number of rows, and S_k = Q_0k.
            product_sums = [jnp.full_like(reduced[0], self.design.slots), *reduced]
            sums = product_sums[:size]
        values, slopes = jax.vmap(jax.value_and_grad(self._of_sums))(sums)
        terms = [
            (1 if j == k else 2) * slopes[j] * slopes[k] * product_sum
            for (j, k), product_sum in zip(_pairs(size), product_sums, strict=True)
        ]
        return values, variance_from_terms(terms, self.design)


def _pairs(size: int) -> list[tuple[int, int]]:
    """All (j, k) with j <= k, those with j = 0 first."""
    return list(combinations_with_replacement(range(size), 2))


def _summands(totals: Array, weighted: bool) -> tuple[list[Array], list[Array]]:
    """The rows that the index needs, and the further ones that its variance needs."""
    size = totals.shape[0]
    products = [totals[j] * totals[k] for j, k in _pairs(size)]
    # Without weights t_0 is 1, so the totals are among the products, and t_0 t_0 needs no sum.
    return (list(totals), products) if weighted else (products[1:size], products[size:])


def _stack(rows: Sequence[Array]) -> Array:
    """`jnp.stack` as a selection, which vectorises on a CPU where a concatenation does not."""
    shape = (len(rows), *rows[0].shape)
    which = lax.broadcasted_iota(jnp.int32, shape, 0)
    return lax.select_n(which, *(jnp.broadcast_to(row, shape) for row in rows))


def bind_moments(
    features: Sequence[Float[Array, " row"]],
    origin: Float[Array, " feature"],
    function: OfMeans,
    sample: WageSample,
) -> MomentStatistic:
    """Total the features by unit. Taken from an `origin` near their means, they keep digits."""
    shifted = [feature - origin[k] for k, feature in enumerate(features)]
    centred = _stack([jnp.ones_like(features[0]), *shifted])
    if sample.weights is not None:
        weights = sample.weights[None]
        centred = jnp.where((weights > 0) | jnp.isfinite(centred), centred, 0) * weights
    totals = sample.design.totals(centred.T).T
    weighted = sample.weights is not None
    by_products = sample.design.stratum is None and origin.shape[0] <= _MOST_FEATURES
    summands = [_stack([*chain(*_summands(totals, weighted))])] if by_products else None
    return MomentStatistic(sample.design, totals, summands, origin, function, weighted)


class MomentIndex(Index):
    """Your own index: a smooth function of the means of some functions of the wage.

    Its standard error, bootstrap and null weights all come from automatic differentiation.

    Args:
        moments: Maps one wage to the values whose means are needed.
        function: Maps the array of those means to the index.
        name: What reports call it.
    """

    moments: Callable[[Array], Sequence[Array] | Array] = eqx.field(static=True)
    function: Callable[[Array], Array] = eqx.field(static=True)
    name: str = eqx.field(static=True, default="index")

    def __check_init__(self) -> None:
        if not (callable(self.moments) and callable(self.function)):
            raise InputError("MomentIndex needs two functions: moments(wage) and function(means).")

    def of(self, distribution: Distribution) -> Float[Array, ""]:
        """The index of a population, by quadrature. Its moments must be finite."""
        log_survival, weights = map(jnp.asarray, survival_quadrature())
        features = self._features(distribution._at_log_survival(log_survival))
        return self.function(matmul(features, weights))

    def _features(self, wages: Array) -> Float[Array, "feature row"]:
        return jax.vmap(lambda wage: jnp.ravel(jnp.asarray(self.moments(wage))), out_axes=1)(wages)

    def _admits(self, wages: Float[Array, " row"]) -> Bool[Array, " row"]:
        return jnp.isfinite(self._features(wages)).all(axis=0)

    def _bind(self, sample: WageSample) -> Statistic:
        features = self._features(sample.wages).astype(sample.wages.dtype)
        origin = jax.vmap(sample.mean)(jnp.where(jnp.isfinite(features), features, 0))
        if (shape := jax.eval_shape(self.function, origin).shape) != ():
            raise InputError(f"The function of {self.name} must return a scalar, not {shape}.")
        return bind_moments(list(features), lax.stop_gradient(origin), self._of_means, sample)

    def _of_means(self, means: Sequence[Array]) -> Array:
        return self.function(jnp.stack(means))
