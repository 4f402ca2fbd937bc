"""Checks of the shapes and sizes of series, made while tracing."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxwage.errors import InputError, check_limit
from jaxwage.numerics.checks import as_array, as_float, check_shape
from jaxwage.statespace._model import Parameters, StateSpace, Structural

MOST_DATES = 100_000
MOST_SERIES = 25
MOST_REGRESSORS = 50
MOST_ENTRIES = 50_000_000  # dates times states squared: the smoother keeps about eight such arrays
Tree = TypeVar("Tree")


def as_series(y: ArrayLike) -> Float[Array, "time series"]:
    """One series or several, as a matrix."""
    series = as_float("y", y)
    series = series[:, None] if series.ndim == 1 else series
    check_shape("y", series, ("time", "series"))
    if not (2 <= len(series) <= MOST_DATES and 1 <= series.shape[1] <= MOST_SERIES):
        raise InputError(
            f"y has {len(series):,} dates and {series.shape[1]:,} series; the limits are 2 to "
            f"{MOST_DATES:,} dates and 1 to {MOST_SERIES} series. Dates go down the rows. "
            "To treat many series separately, use jax.vmap."
        )
    return series


def as_regressors(
    dates: int, regressors: ArrayLike | None, interventions: ArrayLike | None = None
) -> Float[Array, "time regressor"]:
    """A step for each intervention, then the regressors."""
    columns = [jnp.zeros((dates, 0))]
    if interventions is not None and as_array("interventions", interventions).size:
        positions = jnp.atleast_1d(as_array("interventions", interventions))
        if positions.ndim > 1 or not jnp.issubdtype(positions.dtype, jnp.integer):
            raise InputError("interventions must list whole numbers: row positions, from 0.")
        columns.append((jnp.arange(dates)[:, None] >= positions[None]).astype(float))
    if regressors is not None:
        matrix = as_float("regressors", regressors)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        check_shape("regressors", matrix, (dates, "regressor"))
        columns.append(matrix)
    count = sum(block.shape[1] for block in columns)
    check_limit("regressors and interventions", count, MOST_REGRESSORS, "Use fewer.")
    return jnp.concatenate(columns, axis=1)


def check_size(dates: int, states: int) -> None:
    what = f"entries ({dates:,} dates times {states:,} states squared)"
    remedy = "Use fewer series or dates, or a shorter seasonal period."
    check_limit(what, dates * states**2, MOST_ENTRIES, remedy)


def read_data(
    model: Structural, y: ArrayLike, regressors: ArrayLike | None, interventions: ArrayLike | None
) -> tuple[Float[Array, "time series"], Float[Array, "time regressor"]]:
    """The series and the regressors, checked against the model."""
    if not isinstance(model, Structural):
        raise InputError(f"model must be a statespace.Structural, not {type(model).__name__}.")
    series = as_series(y).astype(float)
    dates, count = series.shape
    matrix = as_regressors(dates, regressors, interventions)
    check_size(dates, count * (len(model.states) + matrix.shape[1]))
    if (rank := max((form for form in model.forms if isinstance(form, int)), default=0)) > count:
        raise InputError(f"A covariance of rank {rank} needs that many series, but y has {count}.")
    positions = model.positions
    if positions is not None and not len(positions) == len(set(positions)) == count:
        raise InputError(f"positions={positions} must give {count} different values, one a series.")
    return series, matrix


def read_system(model: Structural, parameters: Parameters, series: Array) -> StateSpace:
    """The system matrices, checked against the number of series."""
    if not isinstance(parameters, Parameters):
        raise InputError(
            f"parameters must be statespace.Parameters, not {type(parameters).__name__}. "
            "Pass a fit's .parameters."
        )
    system = model.state_space(parameters)
    if len(system.design) != series.shape[1]:
        raise InputError(
            f"The variances are for {len(system.design)} series, but y has {series.shape[1]}."
        )
    return system


def as_position(name: str, position: Any, dates: int) -> Array:
    """A row position, which counts from the end if negative. It may be traced."""
    array = as_array(name, position)
    outside = isinstance(position, int) and not -dates <= position < dates
    if array.ndim or not jnp.issubdtype(array.dtype, jnp.integer) or outside:
        raise InputError(f"{name}={position!r} must be one row position, from 0 to {dates - 1}.")
    return jnp.where(array < 0, array + dates, array)


def drop_series_axis(y: ArrayLike, tree: Tree) -> Tree:
    """Drop each leaf's last axis, that of the series, if `y` is a vector."""
    if as_array("y", y).ndim > 1:
        return tree
    return jax.tree.map(lambda leaf: leaf[..., 0] if leaf.ndim else leaf, tree)
