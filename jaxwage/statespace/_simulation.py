"""Series drawn from a model, and p-values from simulated statistics."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, PRNGKeyArray

from jaxwage.errors import InputError, check_count, check_limit
from jaxwage.numerics.batching import map_chunks
from jaxwage.numerics.limits import check_draws
from jaxwage.numerics.profile import current, using
from jaxwage.numerics.resampling import draw_seeds, random_bits, to_uniform
from jaxwage.statespace._inputs import MOST_DATES
from jaxwage.statespace._model import Parameters, StateSpace, Structural
from jaxwage.statespace._posterior import is_valid
from jaxwage.statespace._precision import full_precision

SIZES = (0.10, 0.05, 0.01)


def draw_series(
    key: PRNGKeyArray, model: Structural, parameters: Parameters, *, dates: int
) -> Float[Array, "time *series"]:
    """Simulate a model. Nonstationary states start at zero, the others from their own law.

    Variances given as numbers yield a vector. Invalid parameters yield NaN.
    """
    check_count("dates", dates)
    check_limit("dates", dates, MOST_DATES)
    system = model.state_space(parameters)
    y = _draw(key, system, int(dates))
    return y if np.ndim(parameters.variances[model.components[0]]) else y[:, 0]


@jax.jit(static_argnums=2)
@full_precision()
def _draw(key: PRNGKeyArray, system: StateSpace, dates: int) -> Array:
    return jnp.where(is_valid(system), simulate(draw_seeds(key, 1)[0], system, dates), jnp.nan)


def normals(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Standard normal numbers from a seed's stream."""
    uniform = to_uniform(random_bits(seed, int(np.prod(shape))), np.dtype(np.float32))
    # In float32 the inverse rounds differently inside and outside a batch.
    return (lax.erf_inv(2 * uniform.astype(dtype) - 1) * 2**0.5).reshape(shape)


def simulate(seed: Array, system: StateSpace, dates: int, *, copies: int = 1) -> Array:
    """`copies` independent paths of the system's series, side by side."""
    series, states = system.design.shape
    shocks = normals(seed, (dates + 1, states + series, copies), system.design.dtype)
    initial, root = jax.vmap(_root)(jnp.stack([system.initial_covariance, system.state_noise]))

    def step(state: Array, shock: Array) -> tuple[Array, Array]:
        return system.transition @ state + shock, system.design @ state

    signal = lax.scan(step, initial @ shocks[0, :states], root[None] @ shocks[1:, :states])[1]
    return (signal + _root(system.observation_noise)[None] @ shocks[1:, states:]).reshape(dates, -1)


def _root(matrix: Array) -> Array:
    """A Cholesky factor that allows zero pivots."""
    rows, tiny = jnp.arange(len(matrix)), 100 * jnp.finfo(matrix.dtype).eps

    def add_column(j: Array, factor: Array) -> Array:
        column = matrix[:, j] - factor @ factor[j]
        pivot = jnp.where(column[j] > tiny * matrix[j, j], column[j], jnp.inf)
        return factor.at[:, j].set(jnp.where(rows >= j, column / jnp.sqrt(pivot), 0))

    return lax.fori_loop(0, len(matrix), add_column, jnp.zeros_like(matrix))


def check_simulation(key: object, draws: int) -> None:
    """Refuse a simulated p-value without a key, or with too few draws for a test at 5%."""
    check_draws(draws, least=19)
    if key is None:
        raise InputError("This p-value is simulated, so it needs a key: jax.random.key(0).")


def monte_carlo_p_value(statistic: Array, null: Float[Array, " draw"]) -> Array:
    """The Monte Carlo p-value. Failed draws, which are NaN, do not count."""
    exceeding = jnp.sum(null >= statistic, dtype=statistic.dtype)
    return (1 + exceeding) / (1 + jnp.sum(~jnp.isnan(null), dtype=statistic.dtype))


def simulated_critical_values(ordered: Float[Array, " draw"]) -> Float[Array, " 3"]:
    """What a statistic must exceed for a Monte Carlo p-value of at most 10%, 5% and 1%."""
    count = jnp.sum(~jnp.isnan(ordered))
    allowed = (count + 1) // np.array([round(1 / size) for size in SIZES], np.int32)
    return jnp.where(allowed > 0, ordered[count - allowed], jnp.inf)


def once_for_equal_lanes(function: Callable[..., Array], arguments: Any, elements: int) -> Array:
    """Call `function`, which holds so many `elements`; under `vmap`, only once if it can be.

    So a batch with one key and one pattern of gaps simulates its null law once, and memory does
    not grow with the batch. A CPU goes lane by lane, and calls where the arguments change. A GPU
    takes all the lanes that fit side by side, unless they are all equal.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))
    profile = current()

    def call(lane: Sequence[Array]) -> Array:
        return function(*jax.tree.unflatten(structure, lane))

    @custom_vmap
    def by_lane(*lanes: Array) -> Array:
        count, first = len(lanes[0]), [leaf[0] for leaf in lanes]
        if count == 1:
            return call(first)[None]
        differs = [(leaf != jnp.roll(leaf, 1, axis=0)).reshape(count, -1) for leaf in lanes]
        changed = jnp.any(jnp.concatenate(differs, axis=1), axis=1)
        if profile.wide:
            return lax.cond(
                jnp.any(changed),
                lambda: map_chunks(call, lanes, chunk=1, elements=elements),
                lambda: jnp.repeat(call(first)[None], count, axis=0),
            )

        def step(last: Array, lane: Any) -> tuple[Array, Array]:
            is_new, own = lane
            found = lax.cond(is_new, lambda: call(own), lambda: last)
            return found, found

        start = jnp.zeros_like(jax.eval_shape(call, first))
        return lax.scan(step, start, (changed.at[0].set(True), lanes))[1]

    @by_lane.def_vmap
    def batched(size: int, is_batched: Any, *lanes: Array) -> tuple[Array, bool]:
        pairs = zip(lanes, is_batched, strict=True)
        full = [leaf if has else jnp.broadcast_to(leaf, (size, *leaf.shape)) for leaf, has in pairs]
        with using(profile.joined(size * full[0].shape[1])):
            found = by_lane(*(leaf.reshape(-1, *leaf.shape[2:]) for leaf in full))
        return found.reshape(size, -1, *found.shape[1:]), True

    return by_lane(*(leaf[None] for leaf in leaves))[0]
