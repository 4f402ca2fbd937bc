"""Inference that simulates the null: methods 2 to 4 of Dube and Zipperer's section 4.5.

Event e of E has the treated unit i(e), J_e donors j, and an effect b_eu for each unit u. One draw
of the statistic is the mean over the events of

    discrete:     r_e / (J_e + 2), with r_e uniform on 1, ..., J_e + 1;
    permutation:  1/2 + sum_j sign(b_e,s(i(e)) - b_e,s(j)) / (2 J_e + 4), with one uniform
                  permutation s of the units for all events;
    mean:         b_ej, with j uniform on the event's donors.

With B draws T* and the observed T, the p-value is 2 (1 + min(#{T* <= T}, #{T* >= T})) / (B + 1), or
1 if that is less. The critical values are the k-th smallest and k-th largest draws, for
k = floor((B + 1) (1 - level) / 2). The first two methods invert the mean rank between them, as
`_pooling` does; the third subtracts them from the mean effect.

Each draw's integers are hashes of its own seed, so the size of a batch does not change them.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxwage.errors import InputError, check_choice, check_level, check_limit
from jaxwage.numerics.batching import map_batches
from jaxwage.numerics.checks import as_array, check_shape
from jaxwage.numerics.limits import MOST_EVENTS, check_draws
from jaxwage.numerics.profile import is_wide
from jaxwage.numerics.resampling import draw_seeds, hash_bits, to_index
from jaxwage.numerics.sorting import search_sorted, sort
from jaxwage.numerics.status import Status, first_failure, nan_unless
from jaxwage.synth import _inputs
from jaxwage.synth._irwin_hall import quantile
from jaxwage.synth._pooling import PooledEffect, invert_mean_rank, masked_mean, rank_tolerance
from jaxwage.synth._ranks import percentile_ranks, usable
from jaxwage.synth._shuffles import shuffle

SIMULATED = ("discrete", "permutation", "mean")
_ELEMENTS = 2**18  # in a batch of draws
_dot = partial(jnp.matmul, precision="highest")


class RandomizationTest(PooledEffect):
    """The result of `randomization_test`: a `PooledEffect` with one field more.

    Attributes:
        uniform_rejection_rate: The share of the simulated mean ranks that lie outside the
            Irwin-Hall critical values, which is the true size of the mean-rank test.
    """

    uniform_rejection_rate: Float[Array, ""]


def randomization_test(
    key: PRNGKeyArray,
    effects: Float[ArrayLike, "event unit"],
    treated: Int[ArrayLike, " event"],
    *,
    donor_mask: Bool[ArrayLike, "event unit"] | None = None,
    inference: str = "discrete",
    draws: int = 999,
    level: float = 0.95,
) -> RandomizationTest:
    """Pool the events, with critical values from simulation.

    Args:
        key: Drives the draws.
        effects: Each unit's estimated effect in each event's window.
        treated: The column of each event's treated unit.
        donor_mask: Each event's donors; by default all units but the treated one. An event
            without donors is left out.
        inference: `"discrete"` draws each event's rank from those that its donors allow.
            `"permutation"` shuffles the units' labels, the same way in all events, which keeps
            the overlap of donors and the recurrence of treated units; it needs the effect of
            every unit, donor or not. Both give the Hodges-Lehmann estimate. `"mean"` gives the
            mean effect, and compares it with means of one random placebo an event.
        draws: The number of draws. The paper takes a million.
        level: Of the interval.
    """
    check_choice("inference", inference, SIMULATED)
    check_draws(draws)
    check_level(level)
    matrix = _inputs.as_matrix("effects", effects, ("event", "unit"))
    check_limit("events", len(matrix), MOST_EVENTS)
    check_limit("effects", matrix.size, _inputs.MOST_CELLS)
    mask = _inputs.as_mask("donor_mask", donor_mask, matrix.shape)
    columns = as_positions("treated", treated, (len(matrix),))
    # The k-th most extreme of B draws is a critical value of exact size k / (B + 1).
    tail_draws = int((1 - level) / 2 * (draws + 1) * (1 + 1e-12))
    return _test(key, matrix, columns, mask, (1 - level) / 2, tail_draws, inference, int(draws))


def as_positions(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """An integer array of the given shape."""
    array = as_array(name, values)
    check_shape(name, array, shape)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise InputError(f"{name} must hold whole numbers that give positions, not {array.dtype}.")
    return array


@partial(jax.jit, static_argnums=(6, 7))
def _test(
    key: PRNGKeyArray,
    effects: Array,
    treated: Array,
    mask: Array,
    tail: Array,
    tail_draws: Array,
    inference: str,
    draws: int,
) -> RandomizationTest:
    units = effects.shape[1]
    mask &= jnp.arange(units)[None] != treated[:, None]
    estimates, events = effects[jnp.arange(len(effects)), treated], mask.any(1)
    needed = events[:, None] & jnp.ones_like(mask) if inference == "permutation" else mask
    valid = usable(estimates, effects, needed) & ((treated >= 0) & (treated < units)).all()
    mean_rank = masked_mean(percentile_ranks(estimates, effects, mask), events)

    def simulate(make: Callable[..., Callable[[Array], Array]], width: int, elements: int) -> Array:
        seeds, chunk = draw_seeds(key, draws), max(_ELEMENTS // width, 1)
        return map_batches(make(effects, treated, mask), seeds, chunk=chunk, elements=elements)

    if inference == "permutation":
        # A draw compares integers of two bytes, after a shuffle that holds several of four.
        mean_ranks = simulate(_permuted_ranks, effects.size, effects.size // 2 + 6 * units)
    else:
        mean_ranks = simulate(_independent_ranks, len(effects), 3 * len(effects))
    if inference == "mean":
        estimate = masked_mean(estimates, events)
        null = simulate(_mean_placebos, len(effects), 3 * len(effects))
        critical, p_value = _critical_values_and_p(estimate, null, tail_draws, 0)
        interval = estimate, estimate - critical[1], estimate - critical[0]
    else:
        critical, p_value = _critical_values_and_p(
            mean_rank, mean_ranks, tail_draws, rank_tolerance(effects)
        )
        interval = invert_mean_rank(estimates, effects, mask, critical)

    low = quantile(tail.astype(effects.dtype), events.sum().astype(effects.dtype), len(effects))
    outside = jnp.abs(mean_ranks - 0.5) > 0.5 - low + rank_tolerance(effects)
    status = first_failure((~valid, Status.INVALID_INPUT))
    rate = outside.mean(dtype=effects.dtype)
    result = RandomizationTest(status, *interval, mean_rank, p_value, critical, rate)
    return nan_unless(valid, result)


def _critical_values_and_p(
    statistic: Array, null: Array, tail_draws: Array, slack: float
) -> tuple[Array, Array]:
    """The critical values, and the two-sided p-value with the data counted as one more draw."""
    ends = sort(null)[jnp.stack([tail_draws - 1, len(null) - tail_draws])]
    critical = jnp.where(tail_draws > 0, ends, jnp.array([-jnp.inf, jnp.inf], null.dtype))
    beyond = jnp.minimum((null <= statistic + slack).sum(), (null >= statistic - slack).sum())
    return critical, jnp.minimum(2 * (beyond + 1).astype(null.dtype) / (len(null) + 1), 1)


def _uniform_integers(seeds: Array, bounds: Array) -> Int[Array, "bound draw"]:
    """For each draw, a uniform integer below each bound."""
    counters = jnp.arange(len(bounds), dtype=jnp.uint32)[:, None]
    return to_index(hash_bits(seeds[None], counters), bounds[:, None])


def _event_shares(effects: Array, mask: Array) -> Float[Array, " event"]:
    """1 / E for each event that has a donor, and zero for the others."""
    return mask.any(1) / mask.any(1).sum().astype(effects.dtype)


def _independent_ranks(effects: Array, _: Array, mask: Array) -> Callable[[Array], Array]:
    """The function from seeds to draws of the statistic for `inference="discrete"`."""
    donors = mask.sum(1)
    step = _event_shares(effects, mask) / (donors + 2).astype(effects.dtype)
    return lambda seeds: _dot(step, (_uniform_integers(seeds, donors + 1) + 1).astype(step.dtype))


def _mean_placebos(effects: Array, _: Array, mask: Array) -> Callable[[Array], Array]:
    """The function from seeds to draws of the statistic for `inference="mean"`."""
    ordered = sort(jnp.where(mask, effects, jnp.inf))
    ordered = jnp.where(jnp.isfinite(ordered), ordered, 0)
    shares, donors = _event_shares(effects, mask), mask.sum(1)
    return lambda seeds: _dot(
        shares, jnp.take_along_axis(ordered, _uniform_integers(seeds, donors), axis=1)
    )


def _permuted_ranks(effects: Array, treated: Array, mask: Array) -> Callable[[Array], Array]:
    """The function from seeds to draws of the statistic for `inference="permutation"`."""
    events, units = effects.shape
    # Small integers in the order of the effects make the inner loop several times faster.
    narrow = jnp.int16 if units < 2**15 else jnp.int32
    orders = jax.vmap(search_sorted)(sort(effects), effects).astype(narrow).T
    counted = mask.T.astype(narrow)
    step = _event_shares(effects, mask) / (2 * mask.sum(1) + 4).astype(effects.dtype)

    def mean_ranks(seeds: Array) -> Array:
        labels = shuffle(_uniform_integers(seeds, jnp.arange(1, units + 1)))
        own = orders[labels[treated].T, jnp.arange(events)[None]]

        def signs(unit: Array) -> Array:
            return jnp.sign(own - orders[labels[unit]]) * counted[unit][None]

        if is_wide():
            sign_sum = jax.vmap(signs)(jnp.arange(units)).sum(0, dtype=narrow)
        else:
            sign_sum = jax.lax.fori_loop(
                0, units, lambda unit, total: total + signs(unit), jnp.zeros_like(own)
            )
        return 0.5 + _dot(sign_sum.astype(step.dtype), step)

    return mean_ranks
