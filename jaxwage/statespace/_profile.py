r"""The likelihood at many trial parameters at once: the inner loop of every search.

All columns of the data (series and regressors) pass through one scalar-observation filter, so its
covariance recursion runs once for them all. The diffuse start is Koopman's (1997). Its gains do not
depend on the parameters and are computed beforehand. One update serves diffuse, ordinary and
missing dates: $P - K W' - W K'$ with $W = P z - F K / 2$.

The kernel is written by hand because a CPU runs batches of tiny matrix products slowly. For small
models each entry of $P$ is an array over trials and series, and the zeros of $T$ are skipped.
"""

from collections.abc import Callable, Mapping
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxwage.statespace._model import Structural, loadings, transition_entries

# Beyond this many states, entry-by-entry code takes too long to compile.
MOST_UNROLLED = 7


class Path(NamedTuple):
    """The data, with the parts of the filter that no parameter affects."""

    columns: Float[Array, "time column"]
    regular: Float[Array, " time"]  # one if observed and not spent on a diffuse state
    diffuse_gain: Float[Array, "time diffuse"]


class Trials(NamedTuple):
    """Parameters, each an array over trials. `initial` holds stationary variances."""

    noise: Mapping[str, Array]
    initial: Mapping[str, Array]
    coefficients: Mapping[str, Array]


def trace_path(
    model: Structural, columns: Float[Array, "time column"], observed: Bool[Array, " time"]
) -> tuple[Path, Array, Array]:
    r"""The path, $\sum \log F_\infty$, and the number of diffuse states that the data resolve."""
    size = model.diffuse_states
    entries = transition_entries(model, {"ar": 0.0, "cos": 0.0, "sin": 0.0})
    transition = np.zeros((size, size))
    for position, value in entries.items():
        transition[position] = value
    design = loadings(model)[:size]

    def step(root: Array, seen: Array) -> tuple[Array, tuple[Array, Array]]:
        # With a square root of the diffuse covariance, rounding stays far below the threshold.
        reach = jnp.sum(design[:, None] * root, axis=0)
        variance = jnp.sum(reach**2)
        variance = jnp.where(seen & (variance > 1e-12), variance, jnp.inf)
        gain = jnp.sum(root * reach[None], axis=1) / variance
        return jnp.matmul(transition, root - jnp.outer(gain, reach)), (gain, variance)

    _, (gain, variance) = lax.scan(step, jnp.eye(size), observed)
    diffuse = jnp.isfinite(variance)
    columns = jnp.where(observed[:, None], columns, 0)
    path = Path(columns, (observed & ~diffuse).astype(float), gain)
    return path, jnp.sum(jnp.log(jnp.where(diffuse, variance, 1))), jnp.sum(diffuse)


def innovation_sums(
    model: Structural, trials: Trials, path: Path
) -> tuple[Float[Array, " trial"], Float[Array, "trial column column"]]:
    r"""$\sum \log F_t$ and $\sum v_t v_t' / F_t$ over the regular dates, for each trial."""
    if len(model.states) > MOST_UNROLLED:
        return jax.vmap(lambda trial: _by_matrices(model, trial, path))(trials)
    log_det, cross = _series_last(model)(trials, path)
    return log_det, jnp.moveaxis(cross, 2, 0)


@cache
def _series_last(model: Structural) -> Callable[[Trials, Path], tuple[Array, Array]]:
    """The entrywise kernel, with vmapped axes placed last, where they vectorise."""

    @custom_vmap
    def kernel(trials: Trials, path: Path) -> tuple[Array, Array]:
        return _by_entries(model, trials, path)

    @kernel.def_vmap
    def batched(size: int, is_batched: Any, *arguments: Any) -> Any:
        def last(leaf: Array, has_axis: bool) -> Array:
            leaf = jnp.moveaxis(leaf, 0, -1) if has_axis else leaf[..., None]
            return jnp.broadcast_to(leaf, (*leaf.shape[:-1], size))

        trials, path = jax.tree.map(last, list(arguments), list(is_batched))
        if any(jax.tree.leaves(is_batched[0])) or path.columns.shape[1:-1] != (1,):
            sums = kernel(trials, path)
        else:
            sums = _with_shared_trials(model, trials, path)
        return tuple(jnp.moveaxis(total, -1, 0) for total in sums), (True, True)

    return kernel


def _with_shared_trials(model: Structural, trials: Trials, path: Path) -> tuple[Array, Array]:
    """Series with the same gaps and parameters share their covariances, so filter those once."""
    first = path._replace(regular=path.regular[:, :1], diffuse_gain=path.diffuse_gain[:, :, :1])
    same = jnp.all(path.regular == first.regular) & jnp.all(path.diffuse_gain == first.diffuse_gain)

    def shared() -> tuple[Array, Array]:
        log_det, cross = _by_entries(model, jax.tree.map(lambda x: x[:, :1], trials), first)
        return jnp.broadcast_to(log_det, cross.shape[2:]), cross

    return lax.cond(same, shared, lambda: _by_entries(model, trials, path))


def _by_entries(model: Structural, trials: Trials, path: Path) -> tuple[Array, Array]:
    states = range(len(model.states))
    pairs = [(i, j) for i in states for j in states if i <= j]
    entries = transition_entries(model, trials.coefficients)
    rows = [[(j, value) for (i, j), value in entries.items() if i == row] for row in states]
    loaded = np.flatnonzero(loadings(model)).tolist()
    zero = jnp.zeros_like(next(iter(trials.noise.values())))

    def advance(row: int, entry: Callable[[int], Array]) -> Array:
        return reduce(add, [_times(value, entry(j)) for j, value in rows[row]])

    def step(carry: Any, date: Path) -> tuple[Any, None]:
        mean, upper, product, cross = carry
        regular = date.regular[None]
        reach = [reduce(add, [upper[min(i, j), max(i, j)] for j in loaded]) for i in states]
        variance = reduce(add, [reach[i] for i in loaded]) + trials.noise.get("irregular", 0.0)
        counted = jnp.where(regular > 0, variance, 1)
        precision = regular / counted
        gain = [entry * precision for entry in reach]
        for i in range(model.diffuse_states):
            gain[i] += date.diffuse_gain[i][None]
        half = [reach[i] - 0.5 * variance * gain[i] for i in states]
        error = date.columns[:, None] - reduce(add, [mean[i] for i in loaded])
        after = {(i, j): upper[i, j] - gain[i] * half[j] - half[i] * gain[j] for i, j in pairs}
        upper = {
            (i, j): advance(i, lambda k, j=j: advance(j, lambda n: after[min(k, n), max(k, n)]))
            for i, j in pairs
        }
        for i, name in enumerate(model.states):
            upper[i, i] += trials.noise.get(name, 0.0)
        mean = [advance(i, lambda k: mean[k] + gain[k][None] * error) for i in states]
        cross += error[:, None] * (error * precision[None])[None]
        return (mean, upper, _multiply(product, counted), cross), None

    width = path.columns.shape[1]
    upper = {
        (i, j): trials.initial.get(model.states[i], zero) if i == j else zero for i, j in pairs
    }
    shape = (len(zero), *path.columns.shape[2:])
    mean = [jnp.zeros((width, *shape))] * len(states)
    start = mean, upper, (zero + 1, zero.astype(jnp.int64)), jnp.zeros((width, width, *shape))
    (_, _, (mantissa, exponent), cross), _ = lax.scan(step, start, path)
    return jnp.log(mantissa) + exponent * np.log(2), cross


def _times(factor: Any, entry: Array) -> Array:
    if isinstance(factor, float):
        return entry if factor == 1 else factor * entry
    return factor.reshape((1,) * (entry.ndim - factor.ndim) + factor.shape) * entry


def _multiply(product: tuple[Array, Array], factor: Array) -> tuple[Array, Array]:
    """A running product as mantissa and exponent: it cannot overflow, and needs no logarithm."""
    bits = lax.bitcast_convert_type(product[0] * factor, jnp.int64)
    excess = ((bits >> 52) & 0x7FF) - 1023
    return lax.bitcast_convert_type(bits - (excess << 52), jnp.float64), product[1] + excess


def _by_matrices(model: Structural, trial: Trials, path: Path) -> tuple[Array, Array]:
    size, width = len(model.states), path.columns.shape[1]
    entries = transition_entries(model, trial.coefficients)
    rows, columns = np.array(list(entries)).T
    transition = jnp.zeros((size, size)).at[rows, columns].set(jnp.array(list(entries.values())))
    design = jnp.asarray(loadings(model))
    noise, initial = (
        jnp.diag(jnp.array([part.get(name, 0.0) for name in model.states]))
        for part in (trial.noise, trial.initial)
    )

    def step(carry: Any, date: Path) -> tuple[Any, None]:
        mean, covariance, log_det, cross = carry
        reach = covariance @ design
        variance = design @ reach + trial.noise.get("irregular", 0.0)
        counted = jnp.where(date.regular > 0, variance, 1)
        precision = date.regular / counted
        gain = reach * precision + jnp.pad(date.diffuse_gain, (0, size - model.diffuse_states))
        error = date.columns - design @ mean
        change = jnp.outer(gain, reach - 0.5 * variance * gain)
        covariance = transition @ (covariance - change - change.T) @ transition.T + noise
        mean = transition @ (mean + jnp.outer(gain, error))
        sums = log_det + jnp.log(counted), cross + jnp.outer(error, error) * precision
        return (mean, (covariance + covariance.T) / 2, *sums), None

    start = jnp.zeros((size, width)), initial, jnp.zeros(()), jnp.zeros((width, width))
    (_, _, log_det, cross), _ = lax.scan(step, start, path)
    return log_det, cross
