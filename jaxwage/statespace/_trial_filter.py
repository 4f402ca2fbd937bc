r"""The Kalman filter at many trial parameters at once: the inner loop of every search.

For one series, $y_t = z' \alpha_t + \varepsilon_t$ with variance $h$, the filter is

$$v_t = y_t - z' a_t, \quad F_t = z' P_t z + h, \quad a_{t+1} = T (a_t + k_t v_t),$$
$$P_{t+1} = T (P_t - k_t w_t' - w_t k_t') T' + Q, \quad w_t = P_t z - F_t k_t / 2.$$

One update serves three kinds of date. At a regular one $k_t = P_t z / F_t$, which gives the usual
$P_t - P_t z z' P_t / F_t$. At a missing one $k_t = 0$. At one that determines a diffuse state,
$k_t$ is Koopman's (1997) gain, which depends on no parameter and is computed beforehand.

All columns of the data (series and regressors) share $P_t$, so its recursion runs once for them.
The kernel is written by hand because a CPU runs batches of tiny matrix products slowly. For small
models each entry of $P$ is an array over trials and series, and the zeros of $T$ are skipped.
`_by_matrices` is the same filter in the form above.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxwage.numerics.iterate import scan_first
from jaxwage.numerics.profile import is_wide
from jaxwage.statespace._model import Structural, loadings, transition_entries

# Beyond this many states, entry-by-entry code takes too long to compile.
MOST_UNROLLED = 7
# A GPU fuses the entrywise code of several dates into the kernels of one. These are the dates of
# a step by the number of states: fewer for a larger model, whose code is slower to compile.
DATES_A_STEP = {1: 8, 2: 8, 3: 8, 4: 4, 5: 4, 6: 2, 7: 2}


class FilterInputs(NamedTuple):
    """The data, with the parts of the filter that no parameter affects."""

    columns: Float[Array, "time column"]
    regular: Float[Array, " time"]  # zero if missing, or if it determines a diffuse state
    diffuse_gain: Float[Array, "time diffuse"]


class TrialParameters(NamedTuple):
    """Parameters, each an array over trials. `initial` holds stationary variances."""

    noise: Mapping[str, Array]
    initial: Mapping[str, Array]
    coefficients: Mapping[str, Array]


class _BinaryProduct(NamedTuple):
    """The running product of the F_t, as mantissa * 2**exponent."""

    mantissa: Array
    exponent: Array


def filter_inputs(
    model: Structural, columns: Float[Array, "time column"], observed: Bool[Array, " time"]
) -> tuple[FilterInputs, Array, Array]:
    r"""The inputs, $\sum \log F_\infty$, and the number of diffuse states that the data determine.

    From $P_\infty = I$, an observed date with $F_\infty = z' P_\infty z > 0$ has the gain
    $k = P_\infty z / F_\infty$, and any other has none. Then
    $P_\infty \leftarrow T (P_\infty - k z' P_\infty) T'$.
    """
    size = model.diffuse_states
    entries = transition_entries(model, {"ar": 0.0, "cos": 0.0, "sin": 0.0})
    transition = np.zeros((size, size))
    for position, value in entries.items():
        transition[position] = value
    design = loadings(model)[:size]

    def step(root: Array, seen: Array) -> tuple[Array, tuple[Array, Array]]:
        # With a square root of the diffuse covariance, rounding stays far below the threshold.
        loading = jnp.sum(design[:, None] * root, axis=0)
        variance = jnp.sum(loading**2)
        variance = jnp.where(seen & (variance > 1e-12), variance, jnp.inf)
        gain = jnp.sum(root * loading[None], axis=1) / variance
        return jnp.matmul(transition, root - jnp.outer(gain, loading)), (gain, variance)

    _, (gain, variance) = lax.scan(step, jnp.eye(size), observed)
    diffuse = jnp.isfinite(variance)
    columns = jnp.where(observed[:, None], columns, 0)
    inputs = FilterInputs(columns, (observed & ~diffuse).astype(float), gain)
    return inputs, jnp.sum(jnp.log(jnp.where(diffuse, variance, 1))), jnp.sum(diffuse)


def innovation_sums(
    model: Structural, trials: TrialParameters, inputs: FilterInputs
) -> tuple[Float[Array, " trial"], Float[Array, "trial column column"]]:
    r"""$\sum \log F_t$ and $\sum v_t v_t' / F_t$ over the regular dates, for each trial."""
    if len(model.states) > MOST_UNROLLED:
        return jax.vmap(lambda trial: _by_matrices(model, trial, inputs))(trials)
    together = DATES_A_STEP[len(model.states)] if is_wide() else 1
    log_det, cross = _series_last(model, together)(trials, inputs)
    return log_det, jnp.moveaxis(cross, 2, 0)


@cache
def _series_last(
    model: Structural, together: int
) -> Callable[[TrialParameters, FilterInputs], tuple[Array, Array]]:
    """The entrywise kernel, with vmapped axes placed last, where they vectorise."""

    @custom_vmap
    def kernel(trials: TrialParameters, inputs: FilterInputs) -> tuple[Array, Array]:
        return _by_entries(model, trials, inputs, together)

    @kernel.def_vmap
    def batched(size: int, is_batched: Any, *arguments: Any) -> Any:
        def last(leaf: Array, has_axis: bool) -> Array:
            leaf = jnp.moveaxis(leaf, 0, -1) if has_axis else leaf[..., None]
            return jnp.broadcast_to(leaf, (*leaf.shape[:-1], size))

        trials, inputs = jax.tree.map(last, list(arguments), list(is_batched))
        trials_batched, _ = is_batched
        # Sharing saves arithmetic but no step, so a GPU is spared its second branch.
        may_share = together == 1 and not any(jax.tree.leaves(trials_batched))
        if may_share and inputs.columns.shape[1:-1] == (1,):
            sums = _with_shared_trials(model, trials, inputs)
        else:
            sums = kernel(trials, inputs)
        return tuple(jnp.moveaxis(total, -1, 0) for total in sums), (True, True)

    return kernel


def _with_shared_trials(
    model: Structural, trials: TrialParameters, inputs: FilterInputs
) -> tuple[Array, Array]:
    """Series with the same gaps and parameters share their covariances, so filter those once."""
    first = inputs._replace(
        regular=inputs.regular[:, :1], diffuse_gain=inputs.diffuse_gain[:, :, :1]
    )
    same = jnp.all(inputs.regular == first.regular) & jnp.all(
        inputs.diffuse_gain == first.diffuse_gain
    )

    def shared() -> tuple[Array, Array]:
        log_det, cross = _by_entries(model, jax.tree.map(lambda x: x[:, :1], trials), first)
        return jnp.broadcast_to(log_det, cross.shape[2:]), cross

    return lax.cond(same, shared, lambda: _by_entries(model, trials, inputs))


@jax.jit(static_argnums=(0, 3), inline=True)  # Batching a loop asks for it several times.
def _by_entries(
    model: Structural, trials: TrialParameters, inputs: FilterInputs, together: int = 1
) -> tuple[Array, Array]:
    """The filter on single entries. `upper` holds the upper triangle of P, by position."""
    states = range(len(model.states))
    pairs = [(i, j) for i in states for j in states if i <= j]
    entries = transition_entries(model, trials.coefficients)
    rows = [[(j, value) for (i, j), value in entries.items() if i == row] for row in states]
    observed_states = np.flatnonzero(loadings(model)).tolist()
    zero = jnp.zeros_like(next(iter(trials.noise.values())))

    def times_transition(row: int, entry: Callable[[int], Array]) -> Array:
        return reduce(add, [_times(value, entry(j)) for j, value in rows[row]])

    def step(carry: Any, date: FilterInputs) -> tuple[Any, None]:
        mean, upper, product, cross = carry
        regular = date.regular[None]
        cross_covariance = [
            reduce(add, [upper[min(i, j), max(i, j)] for j in observed_states]) for i in states
        ]
        variance = reduce(add, [cross_covariance[i] for i in observed_states]) + trials.noise.get(
            "irregular", 0.0
        )
        regular_variance = jnp.where(regular > 0, variance, 1)
        precision = regular / regular_variance
        gain = [entry * precision for entry in cross_covariance]
        for i in range(model.diffuse_states):
            gain[i] += date.diffuse_gain[i][None]
        half = 0.5 * variance
        w = [cross_covariance[i] - half * gain[i] for i in states]
        error = date.columns[:, None] - reduce(add, [mean[i] for i in observed_states])
        after = {(i, j): upper[i, j] - gain[i] * w[j] - w[i] * gain[j] for i, j in pairs}
        upper = {
            (i, j): times_transition(
                i, lambda k, j=j: times_transition(j, lambda n: after[min(k, n), max(k, n)])
            )
            for i, j in pairs
        }
        for i, name in enumerate(model.states):
            if name in trials.noise:
                upper[i, i] += trials.noise[name]
        mean = [times_transition(i, lambda k: mean[k] + gain[k][None] * error) for i in states]
        cross += error[:, None] * (error * precision[None])[None]
        return (mean, upper, _multiply(product, regular_variance), cross), None

    width = inputs.columns.shape[1]
    upper = {
        (i, j): trials.initial.get(model.states[i], zero) if i == j else zero for i, j in pairs
    }
    shape = (len(zero), *inputs.columns.shape[2:])
    mean = [jnp.zeros((width, *shape))] * len(states)
    one = _BinaryProduct(zero + 1, zero.astype(jnp.int64))
    start = mean, upper, one, jnp.zeros((width, width, *shape))
    _, _, product, cross = _through_dates(step, start, inputs, together)
    return jnp.log(product.mantissa) + product.exponent * np.log(2), cross


def _through_dates(
    step: Callable[[Any, FilterInputs], tuple[Any, None]],
    start: Any,
    inputs: FilterInputs,
    together: int,
) -> Any:
    """The last carry of a scan. Missing dates at the end change none of the sums.

    So a CPU stops before them, and a GPU adds more, until it can take the dates `together`.
    """
    if together == 1:
        dates = len(inputs.regular)
        counted = jnp.any(inputs.regular.reshape(dates, -1) > 0, axis=1)
        return scan_first(jnp.max(counted * np.arange(1, dates + 1)), step, start, inputs)[0]

    def in_blocks(leaf: Array) -> Array:
        filled = jnp.pad(leaf, [(0, -len(leaf) % together)] + [(0, 0)] * (leaf.ndim - 1))
        return filled.reshape(-1, together, *leaf.shape[1:])

    return lax.scan(partial(lax.scan, step, unroll=True), start, jax.tree.map(in_blocks, inputs))[0]


def _times(factor: Any, entry: Array) -> Array:
    if isinstance(factor, float):
        return entry if factor == 1 else factor * entry
    return factor.reshape((1,) * (entry.ndim - factor.ndim) + factor.shape) * entry


def _multiply(product: _BinaryProduct, factor: Array) -> _BinaryProduct:
    """Move the product's binary exponent aside: it cannot overflow, and needs no logarithm."""
    bits = lax.bitcast_convert_type(product.mantissa * factor, jnp.int64)
    excess = ((bits >> 52) & 0x7FF) - 1023
    mantissa = lax.bitcast_convert_type(bits - (excess << 52), jnp.float64)
    return _BinaryProduct(mantissa, product.exponent + excess)


def _by_matrices(
    model: Structural, trial: TrialParameters, inputs: FilterInputs
) -> tuple[Array, Array]:
    """The filter at one trial, as the module's docstring writes it."""
    size, width = len(model.states), inputs.columns.shape[1]
    entries = transition_entries(model, trial.coefficients)
    rows, columns = np.array(list(entries)).T
    transition = jnp.zeros((size, size)).at[rows, columns].set(jnp.array(list(entries.values())))
    design = jnp.asarray(loadings(model))
    noise, initial = (
        jnp.diag(jnp.array([part.get(name, 0.0) for name in model.states]))
        for part in (trial.noise, trial.initial)
    )

    def step(carry: Any, date: FilterInputs) -> tuple[Any, None]:
        mean, covariance, log_det, cross = carry
        cross_covariance = covariance @ design
        variance = design @ cross_covariance + trial.noise.get("irregular", 0.0)
        regular_variance = jnp.where(date.regular > 0, variance, 1)
        precision = date.regular / regular_variance
        gain = cross_covariance * precision + jnp.pad(
            date.diffuse_gain, (0, size - model.diffuse_states)
        )
        error = date.columns - design @ mean
        change = jnp.outer(gain, cross_covariance - 0.5 * variance * gain)
        covariance = transition @ (covariance - change - change.T) @ transition.T + noise
        mean = transition @ (mean + jnp.outer(gain, error))
        sums = log_det + jnp.log(regular_variance), cross + jnp.outer(error, error) * precision
        return (mean, (covariance + covariance.T) / 2, *sums), None

    start = jnp.zeros((size, width)), initial, jnp.zeros(()), jnp.zeros((width, width))
    (_, _, log_det, cross), _ = lax.scan(step, start, inputs)
    return log_det, cross
