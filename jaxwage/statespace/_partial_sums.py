r"""The statistics (3.5) and (6.4), and the residuals that they are formed from.

For residuals $e_t$ at $T$ dates, with partial sums $s_t = e_1 + \dots + e_t$ and $l$ lags,

$$\eta = \mathrm{tr}(S^{-1} C), \quad C = T^{-2} \sum_t s_t s_t', \quad
S = T^{-1} \sum_{t,u} \max(1 - |t - u| / (l + 1), 0)\, e_t e_u'.$$

$S$ is Bartlett's long-run covariance, and without lags the $S$ of (6.5). A missing date has
$e_t = 0$, and counts neither in $C$ nor in $T$.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxwage.errors import InputError, check_count
from jaxwage.numerics.linalg import cholesky, eigh, solve_lower
from jaxwage.numerics.status import Status, first_failure
from jaxwage.statespace._grid import to_parameters
from jaxwage.statespace._model import StateSpace, Structural, harmonics
from jaxwage.statespace._ratios import fit_ratios
from jaxwage.statespace._recursions import filter_forward


class DetrendedSeries(NamedTuple):
    """Residuals from fixed terms, and those terms' orthonormal `basis`. Missing rows are zero."""

    values: Float[Array, "time series"]
    basis: Float[Array, "time term"]
    observed: Bool[Array, " time"]
    status: Array


def bartlett_lags(lags: int | None, dates: int) -> int:
    """The given number of lags, or the shorter rule of Kwiatkowski and others."""
    if lags is None:
        return min(int(4 * (dates / 100) ** 0.25), dates - 1)
    check_count("lags", lags, least=0)
    if lags >= dates:
        raise InputError(f"lags={lags} must be below the number of dates, {dates}.")
    return int(lags)


def window_lags(lags: int | None, observed: Array) -> Array | int:
    r"""`bartlett_lags` for the dates that are observed, so that padding changes nothing.

    The rule $l \le 4 (T / 100)^{1/4}$ is tested in whole numbers, as $100 l^4 \le 256 T$.
    """
    if lags is not None:
        return lags
    count, tried = jnp.sum(observed), np.arange(1, bartlett_lags(None, len(observed)) + 1)
    return jnp.sum((100 * tried**4 <= 256 * count) & (tried < count))


def fixed_terms(dates: int, trend: bool, seasonal: float | None) -> np.ndarray:
    """A constant, perhaps a time trend, and seasonal waves."""
    time = np.arange(dates)
    terms = [np.ones(dates)] + [time / dates - 0.5] * trend
    for frequency, size in harmonics(seasonal):
        terms += [np.cos(frequency * time), np.sin(frequency * time)][:size]
    return np.stack(terms, axis=1)


def centre(y: Array) -> tuple[Array, Array]:
    """The complete dates, less the first of them and over their range; and which they are."""
    observed = ~jnp.any(jnp.isnan(y), axis=1)
    shifted = jnp.where(observed[:, None], y - y[jnp.argmax(observed)][None], 0)
    scale = jnp.max(jnp.abs(shifted), axis=0, keepdims=True)
    size = jnp.max(jnp.abs(jnp.where(observed[:, None], y, 0)), axis=0, keepdims=True)
    constant = scale <= 16 * jnp.finfo(y.dtype).eps * size
    return shifted / jnp.where(constant, jnp.inf, scale), observed


def regress(values: Array, terms: Array, observed: Array) -> DetrendedSeries:
    """Least-squares residuals of series that `centre` has prepared."""
    terms = jnp.where(observed[:, None], terms, 0)
    gram, tiny = terms.T @ terms, 1e3 * jnp.finfo(values.dtype).eps
    root = cholesky(gram)
    basis = solve_lower(root, terms.T).T
    residuals = values - basis @ (basis.T @ values)
    cross = residuals.T @ residuals
    floor = tiny * jnp.diagonal(cross) + tiny**2 * jnp.sum(values**2, axis=0)
    enough = jnp.sum(observed) >= terms.shape[1] + values.shape[1] + 2
    status = first_failure(
        (~enough | ~jnp.all(jnp.isfinite(values)), Status.INVALID_INPUT),
        (~jnp.all(jnp.diagonal(root) ** 2 > tiny * jnp.max(gram)), Status.SINGULAR),
        (~jnp.all(jnp.diagonal(cholesky(cross)) ** 2 > floor), Status.DEGENERATE),
    )
    return DetrendedSeries(residuals, basis, observed, status)


def prewhiten(model: Structural, y: Array) -> tuple[DetrendedSeries, StateSpace]:
    """Harvey and Streibel's innovations, and the null model of one series that gave them.

    The homogeneous model is fitted with its stochastic trend. Then the trend's variances are set
    to zero, and the series and the fixed terms pass through the filter alike.
    """
    found = fit_ratios(model, y, jnp.zeros((len(y), 0)), None)
    is_trend = np.array([name in ("level", "slope") for name in model.components])
    is_trend = np.pad(is_trend, (0, len(found.point) - len(is_trend)))
    null = model.state_space(to_parameters(model, jnp.where(is_trend, 0, found.point)))
    # A little white noise keeps F positive where the trend had all the variance.
    null = eqx.tree_at(lambda system: system.observation_noise, null, null.observation_noise + 1e-8)
    values, observed = centre(y)
    forward = filter_forward(
        null, jnp.where(observed, 0.0, jnp.nan)[:, None], values, finite_start=False
    )
    # The series went in as regressors, so their columns follow those of the diffuse states.
    columns = (forward.whitener @ forward.error)[:, 0, 1:]
    columns /= jnp.linalg.norm(columns, axis=0, keepdims=True)
    terms, values = jnp.split(columns, [model.diffuse_states], axis=1)
    residuals = regress(values, terms, observed)
    status = first_failure((found.status != 0, found.status), (True, residuals.status))
    return residuals._replace(status=status), null


def partial_sum_ratio(
    residuals: Array, observed: Array, lags: int | None
) -> Float[Array, "series series"]:
    r"""$R^{-1} C R'^{-1}$ for $S = R R'$, which is symmetric and has the eigenvalues of $S^{-1} C$.

    Two dates share $l + 1 - |t - u|$ of the moving sums $m_t = s_t - s_{t-l-1}$, so
    $S = \sum_t m_t m_t' / (T (l + 1))$, over all windows that overlap the sample. That is one
    product of matrices, whatever the number of lags.
    """
    sums = jnp.cumsum(residuals, axis=0)
    windows, most, used = (
        residuals,
        bartlett_lags(lags, len(residuals)),
        window_lags(lags, observed),
    )
    if most:
        ends = jnp.concatenate([sums, jnp.repeat(sums[-1:], most, axis=0)])
        earlier = jnp.pad(ends, ((most + 1, 0), (0, 0)))
        windows = ends - lax.dynamic_slice_in_dim(earlier, most - used, len(ends))
    sums = jnp.where(observed[:, None], sums, 0)
    root = cholesky(windows.T @ windows)
    half = solve_lower(root, sums.T @ sums)
    return solve_lower(root, half.T) * (used + 1) / jnp.sum(observed, dtype=residuals.dtype)


def sum_of_eigenvalues(ratio: Array, rank: Array | None) -> Array:
    """The sum of all but the `rank` largest eigenvalues."""
    if rank is None:
        return jnp.trace(ratio)
    eigenvalues, _ = eigh((ratio + ratio.T) / 2)
    return jnp.sum(eigenvalues * (jnp.arange(len(ratio)) < len(ratio) - rank))
