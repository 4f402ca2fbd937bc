r"""Cramér-von Mises laws, the limits of the stationarity tests (3.5) and (6.4).

CvM($N$) is the law of $X = \sum_k \lambda_k \chi^2_k(N)$, with independent terms. Around a constant
$\lambda_k = (\pi k)^{-2}$, and the mean is $N / 6$. Around a linear trend the $\lambda$ are
$(2 \pi k)^{-2}$ and $(2 x_k)^{-2}$ for the positive roots of $\tan x = x$; the mean is $N / 15$.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jaxwage.errors import check_count, check_limit
from jaxwage.numerics.checks import as_float

MOST_DEGREES = 50


class _LogTailTable(NamedTuple):
    """log P(X > x) as a Chebyshev series in log x, for x from `low` to `high`."""

    low: float
    high: float
    coefficients: list[float]


def cramer_von_mises_p_value(
    statistic: Float[ArrayLike, "..."], *, degrees_of_freedom: int = 1, trend: bool = False
) -> Float[Array, "..."]:
    """The upper tail of CvM(`degrees_of_freedom`), or with `trend` of the second-level law.

    The logarithm of the tail is tabulated once as a Chebyshev series, so a p-value costs next to
    nothing and keeps its relative accuracy down to 1e-30. Below that it is an upper bound.
    """
    check_count("degrees_of_freedom", degrees_of_freedom)
    check_limit("degrees_of_freedom", degrees_of_freedom, MOST_DEGREES)
    return _tail(as_float("statistic", statistic), int(degrees_of_freedom), bool(trend))


@jax.jit(static_argnums=(1, 2))
def _tail(statistic: Array, degrees: int, trend: bool) -> Array:
    """The table's value. Past its end the tail falls as $e^{-x}$, more slowly than the true one."""
    low, high, coefficients = _table(degrees, trend)
    inside = jnp.clip(statistic, low, high)
    position = 2 * jnp.log(inside / low) / float(np.log(high / low)) - 1
    current = previous = jnp.zeros_like(position)
    for coefficient in coefficients[:0:-1]:  # Clenshaw's recurrence
        current, previous = coefficient + 2 * position * current - previous, current
    log_tail = coefficients[0] + position * current - previous
    return jnp.exp(jnp.minimum(log_tail, 0) - (statistic - inside).clip(0))


@cache
def _table(degrees: int, trend: bool) -> _LogTailTable:
    eigenvalues = _eigenvalues(trend)
    mean = degrees / (15 if trend else 6)
    low, high = mean / 30 ** (degrees**-0.3), 2 * mean + 160 * float(eigenvalues[0])
    remainder = mean - degrees * eigenvalues.sum()  # stands for the terms left out

    def log_tail(position: Any) -> Any:
        points = low * (high / low) ** ((position + 1) / 2) - remainder
        return np.array([_log_tail(point, eigenvalues, degrees) for point in points])

    return _LogTailTable(low, high, chebyshev.chebinterpolate(log_tail, 56).tolist())


def _eigenvalues(trend: bool, count: int = 120) -> np.ndarray:
    if not trend:
        return (np.pi * np.arange(1, count + 1)) ** -2.0
    multiples = np.pi * np.arange(1, count // 2 + 1)
    roots = multiples + np.pi / 2
    for _ in range(20):  # the roots of tan x = x
        roots = multiples + np.arctan(roots)
    return np.sort(np.concatenate([multiples, roots]) * 2) ** -2.0


def _log_tail(point: float, eigenvalues: np.ndarray, degrees: int) -> float:
    r"""$\log P(X > x)$, by inverting the moment generating function $M$.

    $$P(X > x) = \frac{1}{\pi} \mathrm{Im} \int M(s) e^{-s x} \frac{ds}{s}, \quad
    M(s) = \prod_k (1 - 2 s \lambda_k)^{-N/2}.$$

    The path is the ray $s = c + e^{u + 1.2 i}$, summed over equal steps in $u$. It starts near the
    real saddle point $c$, so little cancels, and it leans to the right, where $e^{-s x}$ decays.
    """

    def exponent(s: np.ndarray) -> np.ndarray:
        return -degrees / 2 * np.log(1 - 2 * np.outer(s, eigenvalues)).sum(axis=1) - s * point

    candidates = 1 / (1 + np.exp(-np.linspace(-7, 7, 57))) / (2 * eigenvalues[0])
    saddle = candidates[np.argmin(exponent(candidates) - np.log(candidates))]
    height, spacing = exponent(np.array([saddle]))[0], 0.125
    ray = np.exp(np.arange(-22, 11, spacing) + 1.2j)
    integrand = np.exp(exponent(saddle + ray) - height) * ray / (saddle + ray)
    return float(height + np.log(integrand.sum().imag * spacing / np.pi))


@cache
def critical_value(size: float, degrees: int, trend: bool) -> float:
    """The point above which the law has probability `size`, by bisection on the table."""
    low, high, coefficients = _table(degrees, trend)
    left, right = -1.0, 1.0
    for _ in range(50):
        middle = (left + right) / 2
        beyond = chebyshev.chebval(middle, coefficients) < np.log(size)
        left, right = (left, middle) if beyond else (middle, right)
    return low * (high / low) ** ((left + 1) / 2)
