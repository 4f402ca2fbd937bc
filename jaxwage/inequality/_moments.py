"""Indices that are functions of moments: a resample is then one matrix product."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, combinations_with_replacement

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxwage.errors import InputError
from jaxwage.inequality._index import Index
from jaxwage.inequality._sample import Sample
from jaxwage.inequality._statistic import WIDEST_TOGETHER, Draws, Statistic, variance_from_terms
from jaxwage.numerics.distributions import Distribution, survival_quadrature

# The products of more features than this cost more than the scores themselves.
_MOST_FEATURES = 4
# The means stay apart: stacked, those of many resamples would interleave and not vectorise.
OfMeans = Callable[[Sequence[Array]], Array]


class Moments(Statistic):
    """`function` of the weighted means of some features."""

    totals: Float[Array, "1+feature unit"]
    """Each unit's weight, then its weighted totals of the features less their `origin`."""
    columns: list[Float[Array, "column unit"]] | None
    """The totals and their products, whose sums give the variance too; only for one stratum."""
    origin: Float[Array, " feature"]
    function: OfMeans = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)

    def value(self, counts: Float[Array, " unit"]) -> Float[Array, ""]:
        return self._of_sums(self.totals @ counts)

    def _of_sums(self, sums: Sequence[Array] | Array) -> Array:
        means = [total / sums[0] + self.origin[k] for k, total in enumerate(sums[1:])]
        return self.function(means)

    def for_draws(self, draws: int) -> Statistic:
        if self.columns is None or self.width > WIDEST_TOGETHER:
            return self
        # Kept apart, the products cost nothing in a program that reads no t-ratio.
        parts = [_stack(rows) for rows in _columns(self.totals, self.weighted)]
        return replace(self, columns=parts)

    def reduce(self, counts: Float[Array, "draw unit"]) -> Sequence[Array]:
        if self.columns is None:
            return Statistic.reduce(self, counts)
        return [sums for part in self.columns for sums in part @ counts.T]

    def finish(self, reduced: Sequence[Array]) -> Draws:
        if self.columns is None:
            return Statistic.finish(self, reduced)
        size, found = self.totals.shape[0], list(reduced)
        if not self.weighted:
            found.insert(0, jnp.full_like(found[0], self.design.slots))
        sums, squares = found[:size], found[size if self.weighted else 0 :]
        values, slopes = jax.vmap(jax.value_and_grad(self._of_sums))(sums)
        terms = [
            (1 if j == k else 2) * slopes[j] * slopes[k] * square
            for (j, k), square in zip(_pairs(size), squares, strict=True)
        ]
        return values, variance_from_terms(terms, self.design)


def _pairs(size: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(size), 2))


def _columns(totals: Array, weighted: bool) -> tuple[list[Array], list[Array]]:
    size = totals.shape[0]
    products = [totals[j] * totals[k] for j, k in _pairs(size)]
    # Without weights the first total is 1, so the totals are among the products.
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
    sample: Sample,
) -> Moments:
    """Total the features by unit. Taken from an `origin` near their means, they keep digits."""
    shifted = [feature - origin[k] for k, feature in enumerate(features)]
    centred = _stack([jnp.ones_like(features[0]), *shifted])
    if sample.weights is not None:
        weights = sample.weights[None]
        centred = jnp.where((weights > 0) | jnp.isfinite(centred), centred, 0) * weights
    totals = sample.design.totals(centred.T).T
    weighted = sample.weights is not None
    simple = sample.design.stratum is None and origin.shape[0] <= _MOST_FEATURES
    columns = [_stack([*chain(*_columns(totals, weighted))])] if simple else None
    return Moments(sample.design, totals, columns, origin, function, weighted)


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
        return self.function(self._features(distribution._at_log_survival(log_survival)) @ weights)

    def _features(self, wages: Array) -> Float[Array, "feature row"]:
        return jax.vmap(lambda wage: jnp.ravel(jnp.asarray(self.moments(wage))), out_axes=1)(wages)

    def _admits(self, wages: Float[Array, " row"]) -> Bool[Array, " row"]:
        return jnp.isfinite(self._features(wages)).all(axis=0)

    def _bind(self, sample: Sample) -> Statistic:
        features = self._features(sample.wages).astype(sample.wages.dtype)
        origin = jax.vmap(sample.mean)(jnp.where(jnp.isfinite(features), features, 0))
        if (shape := jax.eval_shape(self.function, origin).shape) != ():
            raise InputError(f"The function of {self.name} must return a scalar, not {shape}.")
        return bind_moments(list(features), lax.stop_gradient(origin), self._of_means, sample)

    def _of_means(self, means: Sequence[Array]) -> Array:
        return self.function(jnp.stack(means))
