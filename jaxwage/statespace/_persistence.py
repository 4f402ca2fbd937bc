r"""Stationary noise that is as persistent as the data: the null of the default tests.

The statistics do not change when the series are mixed, so the residuals are whitened and turned to
the directions in which their symmetrised lag-one covariance is diagonal. Its eigenvalue $r$ is a
direction's autocorrelation. Less its bias at $T$ dates, with $d$ = 1 for a constant or 2 for a
linear trend, and with $k$ common trends that take up some of the slow movement,

$$c = r + (1 + k) (d + (2 + d) r) / T.$$

The `sieve` null is an independent AR(1) in each direction, with coefficient $c$ but at most
$1 - g$, where $g = \min(0.1, T^{-1/2})$. Without that bound a trend would pass for noise.

The `conservative` null puts all of $c$ down to an AR(1) of $1 - g / 10$ under white noise. It does
so in the most persistent direction, and in those whose $c$ is more than chance would give.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxwage.numerics.linalg import cholesky, eigh, solve_lower
from jaxwage.statespace._diagnostics import lagged_products
from jaxwage.statespace._partial_sums import DetrendedSeries

NEAR_BOUND = 1.5  # a coefficient within this many g of one may well be above the bound
LATER_LAGS = 4  # lags 2 to 5 show a slow component that noise hides at lag 1


class Noise(NamedTuple):
    """Independent series with autocorrelations `share * coefficient**lag`."""

    coefficient: Float[Array, " series"]
    share: Float[Array, " series"]


class Persistence(NamedTuple):
    """The two nulls, and whether the data look more persistent than white noise or the sieve."""

    sieve: Noise
    conservative: Noise
    beyond_white_noise: Bool[Array, ""]
    beyond_sieve: Bool[Array, ""]

    def noise(self, conservative: Array | bool) -> Noise:
        pairs = zip(self.conservative, self.sieve, strict=True)
        return Noise(*(jnp.where(conservative, *pair) for pair in pairs))


def measure_persistence(residuals: DetrendedSeries, trend: bool, rank: Array | None) -> Persistence:
    """The `rank` most persistent directions are the common trends, and get a coefficient of one."""
    values, observed = lax.stop_gradient(residuals.values), residuals.observed
    series, dates = values.shape[1], jnp.sum(observed, dtype=values.dtype)
    trends = jnp.asarray(0 if rank is None else rank, values.dtype)
    place, tested = jnp.arange(series, dtype=values.dtype), series - trends
    is_tested, is_top = place < tested, place == tested - 1

    white = solve_lower(cholesky(values.T @ values), values.T).T
    paired = observed[1:] & observed[:-1]
    lag_one = white[1:].T @ white[:-1] * (dates - 1) / jnp.maximum(paired.sum(dtype=dates.dtype), 1)
    found, turn = eigh((lag_one + lag_one.T) / 2)
    corrected = found + (1 + trends) * (1 + trend + (3 + trend) * found) / dates
    gap = jnp.minimum(0.1, dates**-0.5)
    bounded = jnp.where(is_tested, jnp.clip(corrected, gap - 1, 1 - gap), 1)

    # The eigenvalues of white noise spread about this far from zero.
    chance = jnp.sqrt(2 * (tested - 1) / dates)
    is_slow = is_tested & (is_top | (corrected > jnp.minimum(chance, 0.5)))
    slow = _slow_noise(corrected, 1 - gap / 10, dates)
    conservative = Noise(
        jnp.where(is_slow, slow.coefficient, bounded), jnp.where(is_slow, slow.share, 1)
    )

    top = jnp.sum(jnp.where(is_top, corrected, 0))
    scores = _later_autocorrelation(white @ turn, found, paired, trends)
    later = jnp.maximum(
        jnp.sum(jnp.where(is_top, scores, 0)),
        jnp.sum(jnp.where(is_tested, scores, 0)) / jnp.sqrt(tested),
    )
    correlated = top > chance + 2 * dates**-0.5
    beyond = (top > 1 - NEAR_BOUND * gap) | (later > jnp.where(correlated, 1, 2))
    sieve = Noise(bounded, jnp.ones_like(bounded))
    return Persistence(sieve, conservative, correlated | beyond, beyond)


def _slow_noise(autocorrelation: Array, coefficient: Array, dates: Array) -> Noise:
    r"""An AR(1) under white noise that shows this autocorrelation about the sample's mean.

    The mean takes up the part $2 (x - 1 + e^{-x}) / x^2$ of the AR(1)'s variance, for
    $x = T (1 - \phi)$.
    """
    seen, x = jnp.clip(autocorrelation / coefficient, 0, 1), dates * (1 - coefficient)
    left = 1 - 2 * (x + jnp.expm1(-x)) / x**2
    return Noise(coefficient, seen / (seen + left * (1 - seen)))


def _later_autocorrelation(directions: Array, found: Array, paired: Array, trends: Array) -> Array:
    """The sum of the later autocorrelations of each AR(1)'s errors, over its standard error."""
    errors = jnp.where(paired[:, None], directions[1:] - found[None] * directions[:-1], 0)
    products, count = lagged_products(errors, LATER_LAGS + 1), jnp.sum(paired, dtype=found.dtype)
    total = jnp.sum(products[2:], axis=0) / products[0] + LATER_LAGS * (1 + trends) / count
    return total * jnp.sqrt(count / LATER_LAGS)


def colour(shocks: Float[Array, "time+1 series"], noise: Noise) -> Float[Array, "time series"]:
    r"""The noise, from one standard normal number a date and one for the start.

    An AR(1) under white noise is the ARMA(1, 1) $x_t = a_t + e_t$, with
    $a_{t+1} = \phi a_t + (\phi - \theta) e_t$. Here $-\theta / (1 + \theta^2)$ is the first
    autocorrelation of $x_t - \phi x_{t-1}$. A random walk starts from zero.
    """
    phi, white = noise.coefficient, 1 - noise.share
    ratio = white * phi / (1 - phi**2 + 2 * white * phi**2 + (phi == 1))
    gain = phi - 2 * ratio / (1 + jnp.sqrt(jnp.maximum(1 - 4 * ratio**2, 0)))
    start = shocks[0] * gain / jnp.sqrt(jnp.where(phi < 1, 1 - phi**2, jnp.inf))

    def step(expected: Array, shock: Array) -> tuple[Array, Array]:
        return phi * expected + gain * shock, expected + shock

    return lax.scan(step, start, shocks[1:])[1]


def sum_variances(weights: Float[Array, "time sum"], noise: Noise) -> Float[Array, " sum"]:
    r"""$w' \Gamma w$ for each column $w$ and the correlations $\Gamma$ of a single noise.

    With $f_t = \phi f_{t-1} + w_t$, it is $w'w + 2 \, \text{share} \sum_t w_t (f_t - w_t)$.
    """

    def step(last: Array, row: Array) -> tuple[Array, Array]:
        return noise.coefficient * (last + row), last

    earlier = lax.scan(step, jnp.zeros_like(weights[0]), weights)[1]
    return jnp.sum(weights**2, axis=0) + 2 * noise.share * jnp.sum(weights * earlier, axis=0)
