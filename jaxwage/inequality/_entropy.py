"""Generalised entropy, and the indices that are transforms of it."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxwage.errors import InputError
from jaxwage.inequality._index import Index
from jaxwage.inequality._moments import bind_moments
from jaxwage.inequality._sample import WageSample
from jaxwage.inequality._statistic import Statistic
from jaxwage.numerics.distributions import Distribution
from jaxwage.numerics.elementary import log


def _box_cox(logs: Array, power: float) -> Array:
    return logs if power == 0 else jnp.expm1(power * logs) / power


def _divergence(ratio: Array, alpha: float) -> Array:
    """(r ** a - 1 - a (r - 1)) / (a (a - 1)), in a form that holds at and near a = 0 and 1."""
    if alpha == 2:
        return (ratio - 1) ** 2 / 2
    logs = log(jnp.where(ratio > 0, ratio, 1))
    if alpha < 0.5:
        inside = (_box_cox(logs, alpha) - (ratio - 1)) / (alpha - 1)
    else:
        inside = (ratio * _box_cox(logs, alpha - 1) - (ratio - 1)) / alpha
    return jnp.where(ratio > 0, inside, 1 / alpha if alpha > 0 else jnp.inf)


class _Entropy(Index):
    """A transform of GE(a) = (E y ** a / (E y) ** a - 1) / (a (a - 1)), where a is `_order`.

    For h = `_divergence`, that is (E h(y) - h(E y)) / (E y) ** a. With wages over the sample's
    mean, E h(y) and E y - 1 are both small, so nearly equal wages lose few digits.
    """

    @property
    @abstractmethod
    def _order(self) -> float: ...

    def _transform(self, entropy: Array) -> Array:
        return entropy

    def of(self, distribution: Distribution) -> Float[Array, ""]:
        alpha, log_mean = self._order, distribution.log_moment(1.0)
        if alpha in (0, 1):
            # With K(a) = log E y ** a, Theil is K'(1) - K(1) and the MLD is K(1) - K'(0).
            slope = jax.grad(distribution.log_moment)(jnp.asarray(alpha, log_mean.dtype))
            entropy = (2 * alpha - 1) * (slope - log_mean)
        else:
            excess = distribution.log_moment(alpha) - alpha * log_mean
            entropy = jnp.expm1(excess) / (alpha * (alpha - 1))
        return jnp.where(jnp.isfinite(log_mean), self._transform(entropy), jnp.nan)

    def _admits(self, wages: Float[Array, " row"]) -> Bool[Array, " row"]:
        return (wages > 0) | (self._order > 0)

    def _bind(self, sample: WageSample) -> Statistic:
        ratio = sample.wages / lax.stop_gradient(sample.mean(sample.wages))
        features = [ratio - 1, _divergence(ratio, self._order)]
        return bind_moments(features, jnp.zeros(2, ratio.dtype), _EntropyOfMeans(self), sample)


class _EntropyOfMeans(eqx.Module):
    """The index from the means of y - 1 and of h(y)."""

    index: _Entropy

    def __call__(self, means: Sequence[Array]) -> Array:
        mean_excess, mean_divergence = means
        alpha, mean = self.index._order, 1 + mean_excess
        entropy = (mean_divergence - _divergence(mean, alpha)) / mean**alpha
        # Wages that are all zero have a mean of zero only up to rounding, and no index.
        defined = mean > 64 * jnp.finfo(mean.dtype).eps
        return self.index._transform(jnp.where(defined, jnp.maximum(entropy, 0), jnp.nan))


def _parameter(name: str, least: float = -math.inf) -> Callable[[float], float]:
    def convert(value: float) -> float:
        if isinstance(value, str | None) or not (math.isfinite(value) and value >= least):
            bound = f" of at least {least:g}" if math.isfinite(least) else ""
            raise InputError(f"{name}={value!r} must be a finite number{bound}.")
        return float(value)

    return convert


class GeneralizedEntropy(_Entropy):
    """(E (y / mean) ** alpha - 1) / (alpha (alpha - 1)). Zero wages need `alpha` above 0."""

    alpha: float = eqx.field(static=True, converter=_parameter("alpha"))

    @property
    def _order(self) -> float:
        return self.alpha


class Theil(_Entropy):
    """E (y / mean) log(y / mean), with 0 log 0 = 0."""

    @property
    def _order(self) -> float:
        return 1.0


class MeanLogDeviation(_Entropy):
    """E log(mean / y), for positive wages."""

    @property
    def _order(self) -> float:
        return 0.0


class CoefficientOfVariation(_Entropy):
    """The standard deviation, with divisor n, over the mean."""

    @property
    def _order(self) -> float:
        return 2.0

    def _transform(self, entropy: Array) -> Array:
        # The root's infinite slope at equal wages would spoil the variance of a difference.
        equal = entropy == 0
        return jnp.where(equal, 0, jnp.sqrt(2 * jnp.where(equal, 1, entropy)))


class Atkinson(_Entropy):
    """1 - (E (y / mean) ** (1 - e)) ** (1 / (1 - e)). Zero wages need `epsilon` below 1."""

    epsilon: float = eqx.field(static=True, converter=_parameter("epsilon", 0))

    @property
    def _order(self) -> float:
        return 1 - self.epsilon

    def _transform(self, entropy: Array) -> Array:
        alpha = self._order
        log_share = -entropy if alpha == 0 else jnp.log1p(alpha * (alpha - 1) * entropy) / alpha
        return -jnp.expm1(log_share)
