r"""The concentrated likelihood of a homogeneous model, and its values over the starting grid.

Each component's covariance is a ratio times one matrix $\Sigma$, so all $N$ series and $k$
regressors pass through the filter of one series. Let $v_t$ hold their innovations, the regressors'
first, with variance $F_t$, and let $R R' = \sum_t v_t v_t' / F_t$ with $R$ lower triangular. For
$n$ complete dates and $d$ diffuse states, $m = n - d - k$ degrees of freedom remain.

The last $N$ rows and columns of $R$ are a root $R_y$ of the cross-products of the generalised
least squares residuals, so $\hat\Sigma = R_y R_y' / m$. There $-\log L = f + N c / 2$, with

$$f = \frac{N}{2} \sum_t \log F_t + N \sum_{i \le k} \log R_{ii} + m \sum_{i > k} \log R_{ii},$$
$$c = n \log 2\pi + \sum_t \log F_{\infty,t} + m (1 - \log m).$$

Only $f$ depends on the ratios. `_trial_filter` gives the sums over dates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxwage.numerics.linalg import cholesky
from jaxwage.numerics.status import Status
from jaxwage.statespace._grid import starting_grid, to_trials
from jaxwage.statespace._model import Structural
from jaxwage.statespace._recursions import diagonals
from jaxwage.statespace._trial_filter import FilterInputs, filter_inputs, innovation_sums


class StandardisedSeries(NamedTuple):
    """Standardised data: the regressors' columns, then the series'."""

    inputs: FilterInputs
    scale: Float[Array, " column"]  # what each column was divided by
    rounding: Float[Array, " column"]  # the error of a standardised value
    residual_df: Array  # m
    constant: Array  # c
    finite: Array
    resolved: Array  # whether the data determine every diffuse state


def standardise(model: Structural, y: Array, regressors: Array) -> StandardisedSeries:
    """Keep the dates at which every series is observed, and bring each column into [-1, 1]."""
    observed = ~jnp.any(jnp.isnan(y), axis=1)
    columns = jnp.where(observed[:, None], jnp.concatenate([regressors, y], axis=1), 0)
    finite = jnp.all(jnp.isfinite(columns))
    # Missing dates at the start change nothing but would cost digits, so they go to the end.
    order = (jnp.arange(len(y)) + jnp.argmax(observed)) % len(y)
    columns, observed = columns[order], observed[order]
    centred = jnp.where(observed[:, None], columns - columns[:1], 0)
    scale = jnp.max(jnp.abs(centred), axis=0)
    scale = jnp.where(scale > 0, scale, 1)
    rounding = 1e-11 + 1e-14 * jnp.max(jnp.abs(columns), axis=0) / scale
    inputs, log_det, resolved = filter_inputs(model, centred / scale[None], observed)
    count = jnp.sum(observed)
    residual_df = (count - model.diffuse_states - regressors.shape[1]).astype(float)
    constant = count * np.log(2 * np.pi) + log_det + residual_df * (1 - jnp.log(residual_df))
    return StandardisedSeries(
        inputs, scale, rounding, residual_df, constant, finite, resolved == model.diffuse_states
    )


def concentrated_objective(
    model: Structural, data: StandardisedSeries, series: int, points: Array
) -> tuple[Float[Array, " trial"], Float[Array, "trial column column"]]:
    """The objective $f$ and the factor $R$ at each point."""
    log_det, cross = innovation_sums(model, to_trials(model, points), data.inputs)
    root = jnp.sqrt(cross) if cross.shape[1] == 1 else jax.vmap(cholesky)(cross)
    logs = jnp.log(diagonals(root))
    return series * log_det / 2 + log_determinant_terms(logs, series, data.residual_df), root


def log_determinant_terms(logs: Array, series: int, residual_df: Array) -> Array:
    r"""$N \sum_{i \le k} \log R_{ii} + m \sum_{i > k} \log R_{ii}$, from the logarithms."""
    return series * jnp.sum(logs[..., :-series], -1) + residual_df * jnp.sum(
        logs[..., -series:], -1
    )


def scan_grid(
    model: Structural, data: StandardisedSeries, series: int
) -> tuple[Array, Array, list[Any]]:
    """$f$ and $R$ over the starting grid, and the checks that the data identify the model."""
    grid, _ = starting_grid(model, len(data.inputs.regular))
    values, roots = concentrated_objective(model, data, series, jnp.asarray(grid))
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    return values, roots, _data_failures(model, data, roots[jnp.argmin(values)], series)


def _data_failures(
    model: Structural, data: StandardisedSeries, root: Array, series: int
) -> list[Any]:
    """A column depends on the earlier ones if its pivot in $R$ is no more than rounding."""
    floor = 1e-13 * jnp.sum(jnp.tril(root) ** 2, axis=1) + data.residual_df * data.rounding**2
    independent = diagonals(root) ** 2 > floor
    enough = data.residual_df >= series + model.count_parameters() - 1
    return [
        (~data.finite | ~enough, Status.INVALID_INPUT),
        (~data.resolved | ~jnp.all(independent[:-series]), Status.SINGULAR),
        (~jnp.all(independent), Status.DEGENERATE),
    ]


def best_grid_points(values: Array, neighbours: np.ndarray, count: int) -> tuple[Array, Array]:
    """The grid's best local minima, then its best other points; and which are worth a search.

    Where the likelihood is flat, two minima can lie between neighbouring points, so a point
    close to the best in value counts too.
    """
    excess, peak = values - jnp.min(values), values <= jnp.min(values[neighbours], axis=1)
    rank = jnp.where(peak, excess, excess + 3)

    def pick(rank: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmin(rank)
        return jnp.where(jnp.arange(len(rank)) == best, jnp.inf, rank), best

    chosen = lax.scan(pick, rank, length=min(count, len(values)))[1]
    return chosen, (peak | (excess < 0.15))[chosen]
