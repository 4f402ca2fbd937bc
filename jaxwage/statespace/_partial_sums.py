"""The statistics (3.5) and (6.4), and the residuals that they are formed from."""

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
from jaxwage.statespace._recursions import forward


class Residuals(NamedTuple):
    """What is left of the series beside an orthonormal `basis`. Unobserved rows are zero."""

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
    """`bartlett_lags` for the dates that are observed, so that padding changes nothing."""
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


def regress(values: Array, terms: Array, observed: Array) -> Residuals:
    """Least-squares residuals of series that `centre` has prepared."""
    terms = jnp.where(observed[:, None], terms, 0)
    gram, tiny = terms.T @ terms, 1e3 * jnp.finfo(values.dtype).eps
    root = cholesky(gram)
    basis = solve_lower(root, terms.T).T
    left = values - basis @ (basis.T @ values)
    cross = left.T @ left
    floor = tiny * jnp.diagonal(cross) + tiny**2 * jnp.sum(values**2, axis=0)
    enough = jnp.sum(observed) >= terms.shape[1] + values.shape[1] + 2
    status = first_failure(
        (~enough | ~jnp.all(jnp.isfinite(values)), Status.INVALID_INPUT),
        (~jnp.all(jnp.diagonal(root) ** 2 > tiny * jnp.max(gram)), Status.SINGULAR),
        (~jnp.all(jnp.diagonal(cholesky(cross)) ** 2 > floor), Status.DEGENERATE),
    )
    return Residuals(left, basis, observed, status)


def prewhiten(model: Structural, y: Array) -> tuple[Residuals, StateSpace]:
    """Harvey and Streibel's innovations, and the null model of one series that gave them.

    The homogeneous model is fitted with its stochastic trend. Then the trend's variances are set
    to zero, and the series and the fixed terms pass through the filter alike.
    """
    found = fit_ratios(model, y, jnp.zeros((len(y), 0)), None)
    moving = np.array([name in ("level", "slope") for name in model.components])
    moving = np.pad(moving, (0, len(found.point) - len(moving)))
    null = model.state_space(to_parameters(model, jnp.where(moving, 0, found.point)))
    # If the trend explains everything, this trace of white noise is all that is left.
    null = eqx.tree_at(lambda system: system.observation_noise, null, null.observation_noise + 1e-8)
    values, observed = centre(y)
    run = forward(null, jnp.where(observed, 0.0, jnp.nan)[:, None], values, cushioned=False)
    columns = (run.whitener @ run.error)[:, 0, 1:]
    columns /= jnp.linalg.norm(columns, axis=0, keepdims=True)
    terms, values = jnp.split(columns, [model.diffuse_states], axis=1)
    left = regress(values, terms, observed)
    status = first_failure((found.status != 0, found.status), (True, left.status))
    return left._replace(status=status), null


def signal_ratio(left: Array, observed: Array, lags: int | None) -> Float[Array, "series series"]:
    r"""$S^{-1/2} C S^{-1/2}$ of (6.5), where $S$ is Bartlett's long-run covariance."""
    sums = jnp.cumsum(left, axis=0)
    windows, most, used = left, bartlett_lags(lags, len(left)), window_lags(lags, observed)
    if most:  # moving sums of lags + 1 values have Bartlett's weights in their cross-products
        ends = jnp.concatenate([sums, jnp.repeat(sums[-1:], most, axis=0)])
        earlier = jnp.pad(ends, ((most + 1, 0), (0, 0)))
        windows = ends - lax.dynamic_slice_in_dim(earlier, most - used, len(ends))
    sums = jnp.where(observed[:, None], sums, 0)
    root = cholesky(windows.T @ windows)
    half = solve_lower(root, sums.T @ sums)
    return solve_lower(root, half.T) * (used + 1) / jnp.sum(observed, dtype=left.dtype)


def statistic_of(ratio: Array, rank: Array | None) -> Array:
    """The sum of all but the `rank` largest eigenvalues."""
    if rank is None:
        return jnp.trace(ratio)
    return jnp.sum(eigh((ratio + ratio.T) / 2)[0] * (jnp.arange(len(ratio)) < len(ratio) - rank))
