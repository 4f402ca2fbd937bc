"""Parametric wage distributions, with the closed forms that inequality indices need."""

from abc import abstractmethod

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxwage.numerics.elementary import log

Number = float | Array


class Distribution(eqx.Module):
    """A distribution of positive wages."""

    @abstractmethod
    def log_density(self, wages: ArrayLike) -> Array:
        """The logarithm of the density."""

    @abstractmethod
    def cdf(self, wages: ArrayLike) -> Array:
        """The share that earns at most `wages`."""

    @abstractmethod
    def log_moment(self, order: Number) -> Array:
        """log E[wage ** order], which is infinite where the moment is."""

    @abstractmethod
    def _gini(self) -> Array:
        """1 - E min(y, y') / E y, for two independent wages."""

    @abstractmethod
    def _at_log_survival(self, log_survival: Array) -> Array:
        """The wage y with log(1 - F(y)) = `log_survival`, which keeps its digits in the tail."""

    def quantile(self, probability: ArrayLike) -> Array:
        """The inverse of `cdf`."""
        return self._at_log_survival(jnp.log1p(-jnp.asarray(probability)))

    def sample(self, key: PRNGKeyArray, size: int) -> Float[Array, " size"]:
        """Independent draws."""
        eps = jnp.finfo(jnp.result_type(float)).eps
        return self._at_log_survival(log(jax.random.uniform(key, (size,), minval=eps / 2)))


class SinghMaddala(Distribution):
    """F(y) = 1 - (1 + (y / scale) ** b) ** -c. Moments exist between the orders -b and b c."""

    b: Number
    c: Number
    scale: Number = eqx.field(default=1.0, kw_only=True)

    @property
    def a(self) -> Number:
        """The coefficient of y ** b in the usual form, 1 - (1 + a y ** b) ** -c."""
        return self.scale**-self.b

    def log_density(self, wages: ArrayLike) -> Array:
        power = self.b * jnp.log(jnp.asarray(wages) / self.scale)
        tail = (self.c + 1) * jax.nn.softplus(power)
        return jnp.log(self.b * self.c) - jnp.log(wages) + power - tail

    def cdf(self, wages: ArrayLike) -> Array:
        return -jnp.expm1(-self.c * jnp.log1p((jnp.maximum(wages, 0) / self.scale) ** self.b))

    def log_moment(self, order: Number) -> Array:
        # E y ** k = scale ** k Gamma(1 + k / b) Gamma(c - k / b) / Gamma(c).
        shift = order / self.b
        gammas = special.gammaln(1 + shift) + special.gammaln(self.c - shift)
        value = order * jnp.log(self.scale) + gammas - special.gammaln(self.c * 1.0)
        return jnp.where((shift > -1) & (shift < self.c), value, jnp.inf)

    def _gini(self) -> Array:
        # The lower of two draws is Singh-Maddala too, with twice the c.
        lower = SinghMaddala(self.b, 2 * self.c, scale=self.scale).log_moment(1.0)
        return jnp.where(self.b * self.c > 1, -jnp.expm1(lower - self.log_moment(1.0)), jnp.nan)

    def _at_log_survival(self, log_survival: Array) -> Array:
        # scale (survival ** (-1 / c) - 1) ** (1 / b). On a CPU a power takes three times as long.
        return self.scale * jnp.exp(log(jnp.expm1(-log_survival / self.c)) / self.b)


class Lognormal(Distribution):
    """Log wages are normal with standard deviation `sigma`; `scale` is the median wage."""

    sigma: Number
    scale: Number = eqx.field(default=1.0, kw_only=True)

    def log_density(self, wages: ArrayLike) -> Array:
        score = jnp.log(jnp.asarray(wages) / self.scale) / self.sigma
        return -0.5 * (score**2 + float(np.log(2 * np.pi))) - jnp.log(self.sigma) - jnp.log(wages)

    def cdf(self, wages: ArrayLike) -> Array:
        return special.ndtr(jnp.log(jnp.maximum(wages, 0) / self.scale) / self.sigma)

    def log_moment(self, order: Number) -> Array:
        return order * jnp.log(self.scale) + (order * self.sigma) ** 2 / 2

    def _gini(self) -> Array:
        return special.erf(self.sigma / 2)

    def _at_log_survival(self, log_survival: Array) -> Array:
        # Each tail is read from its own end, where the probability keeps its digits.
        upper = log_survival < float(np.log(0.5))
        tail = special.ndtri(jnp.where(upper, jnp.exp(log_survival), -jnp.expm1(log_survival)))
        return self.scale * jnp.exp(self.sigma * jnp.where(upper, -tail, tail))


def survival_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Log survival probabilities and their weights: a tanh-sinh rule for heavy tails.

    E g(y) is the integral of g over the survival probability s in (0, 1). The rule substitutes
    s = 1 / (1 + exp(pi sinh t)) and takes even steps in t, with weights in proportion to |ds / dt|.
    """
    steps = np.linspace(-3.6, 3.6, 145)
    logit = np.pi * np.sinh(steps)
    weights = np.cosh(steps) / np.cosh(logit / 2) ** 2
    return -np.logaddexp(0, logit), weights / weights.sum()
