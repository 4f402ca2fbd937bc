"""Resamples as rows of counts, from a generator that vectorises.

On a CPU, Threefry takes longer than all the rest of a bootstrap. So the key gives each resample
a 64-bit seed, and the resample's numbers are a hash of that seed and a counter.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, Num, PRNGKeyArray, UInt32

from jaxwage.numerics.profile import is_wide
from jaxwage.numerics.sorting import search_sorted
from jaxwage.numerics.survey import SurveyDesign


def draw_seeds(key: PRNGKeyArray, draws: int) -> UInt32[Array, "draw 2"]:
    """One seed for each resample."""
    return jax.random.bits(key, (draws, 2), jnp.uint32)


def _mix(x: Array) -> Array:
    """A bijection of 32 bits with full avalanche; the multipliers are those of lowbias32."""
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def hash_bits(seed: UInt32[Array, "*draw 2"], counter: UInt32[Array, "*draw"]) -> Array:
    """The seed's random 32 bits at a counter. One seed never repeats a value."""
    return _mix(_mix(counter + seed[..., 0]) ^ seed[..., 1])


def random_bits(seed: UInt32[Array, " 2"], size: int) -> UInt32[Array, " size"]:
    """The first `size` numbers of a seed's stream."""
    return hash_bits(seed, jnp.arange(size, dtype=jnp.uint32))


def substream(seed: UInt32[Array, "*draw 2"]) -> UInt32[Array, "*draw 2"]:
    """The seed of a second stream, unrelated to the first."""
    return _mix(seed[..., ::-1] + np.uint32(0x9E3779B9))


def to_uniform(bits: Array, dtype: np.dtype) -> Array:
    """Uniform numbers strictly between 0 and 1: (j + 1/2) / 2 ** k for the top k bits j."""
    kept = 23 if dtype == jnp.float32 else 31
    return ((bits >> (32 - kept)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-kept


def to_index(bits: Array, bound: Array | int) -> Array:
    """Uniform integers below `bound`: floor(bits * bound / 2 ** 32).

    The product is a long multiplication in digits of 16 bits, which needs no 64-bit type.
    """
    bound = jnp.asarray(bound).astype(jnp.uint32)
    high, low, bound_high, bound_low = bits >> 16, bits & 0xFFFF, bound >> 16, bound & 0xFFFF
    middle = high * bound_low + ((low * bound_low) >> 16)
    carry = (low * bound_high + (middle & 0xFFFF)) >> 16
    return (high * bound_high + (middle >> 16) + carry).astype(jnp.int32)


def resample_units(seed: UInt32[Array, " 2"], design: SurveyDesign) -> Int[Array, " unit"]:
    """For each sampled unit, a unit drawn from its stratum. Padding gets `design.slots`."""
    bits = random_bits(seed, design.slots)
    if design.stratum is None:
        return jnp.where(design.sampled, to_index(bits, design.count), design.slots)
    slots = jnp.arange(design.slots, dtype=jnp.int32)
    first = lax.cummax(jnp.where(design.stratum != jnp.roll(design.stratum, 1), slots, 0))
    return jnp.where(design.sampled, first + to_index(bits, design.stratum_sizes), design.slots)


def tally(units: Int[Array, "*batch draw"], slots: int, dtype: DTypeLike = jnp.int32) -> Array:
    """How often each unit was drawn; draws of `slots` and above are dropped."""
    if is_wide() and np.dtype(dtype) != np.int32:
        # To add floats in a repeatable order, a GPU would first sort the draws.
        return tally(units, slots).astype(dtype)
    if units.ndim == 2:
        size = units.shape[0] * slots
        if size > np.iinfo(np.int32).max:
            return jax.vmap(lambda row: tally(row, slots, dtype))(units)
        first = jnp.arange(0, size, slots, dtype=units.dtype)[:, None]
        flat = jnp.where(units < slots, first + units, size).ravel()
        return tally(flat, size, dtype).reshape(-1, slots)
    return jnp.zeros(slots, dtype).at[units].add(1, mode="drop", wrap_negative_indices=False)


def resample_counts(
    seeds: UInt32[Array, "draw 2"], design: SurveyDesign, dtype: DTypeLike = jnp.int32
) -> Num[Array, "draw unit"]:
    """Bootstrap counts of the units: each stratum of m units is drawn from m times."""
    if is_wide():
        units = jax.vmap(lambda seed: resample_units(seed, design))(seeds)
        return tally(units, design.slots, dtype)
    return lax.map(lambda seed: tally(resample_units(seed, design), design.slots, dtype), seeds)


def random_subset(
    seed: UInt32[Array, " 2"], among: Bool[Array, " row"], size: Int[Array, ""]
) -> Bool[Array, " row"]:
    """Choose `size` of the marked rows without replacement.

    They are the rows with the smallest random numbers, which never tie. The `size`-th smallest is
    found one bit at a time, from the top, which on a CPU is faster than sorting.
    """
    bits = random_bits(seed, among.shape[0])
    if is_wide():
        ascending = lax.sort(jnp.where(among, bits, np.uint32(2**32 - 1)), is_stable=False)
        return among & (bits <= ascending.at[size - 1].get(mode="clip")) & (size > 0)

    def refine(step: Array, threshold: Array) -> Array:
        trial = threshold | (np.uint32(1 << 31) >> step.astype(jnp.uint32))
        below = jnp.sum(among & (bits < trial), dtype=jnp.int32)
        return jnp.where(below < size, trial, threshold)

    return among & (bits <= lax.fori_loop(0, 32, refine, jnp.uint32(0))) & (size > 0)


def alias_table(
    probabilities: Float[Array, " unit"], count: Array | int
) -> tuple[Float[Array, " unit"], Int[Array, " unit"]]:
    """Walker's table for the first `count` units: the chance to keep a slot, and its alias.

    Drawing one of n slots evenly, and keeping it or else taking its alias, gives unit i with

        p_i = (keep_i + the sum of 1 - keep_j over the slots j whose alias is i) / n.

    A slot of height n p below 1 has a deficit, and one above 1 a surplus. With the deficits laid
    end to end, and the surpluses too, a low slot's alias is the high slot in whose surplus its
    deficit starts. A high slot that so gives more than its surplus has the next high one as its
    alias. Both are searches in running totals, so there is no loop over the slots.
    """
    size = probabilities.shape[0]
    height = jnp.where(jnp.arange(size) < count, probabilities * count / probabilities.sum(), 1)
    # `cummax` keeps the running totals ascending in spite of rounding.
    deficits = lax.cummax(jnp.cumsum(jnp.maximum(1 - height, 0)))
    surpluses = lax.cummax(jnp.where(height > 1, jnp.cumsum(jnp.maximum(height - 1, 0)), 0))
    deficits_before = jnp.concatenate([jnp.zeros(1, deficits.dtype), deficits[:-1]])
    alias = search_sorted(
        surpluses, jnp.where(height > 1, surpluses, deficits_before), side="right"
    )
    overdrawn = deficits[jnp.minimum(search_sorted(deficits, surpluses), size - 1)] - surpluses
    keep = jnp.where(height > 1, 1 - overdrawn, height)
    return jnp.where(alias < size, keep, 1), jnp.minimum(alias, size - 1).astype(jnp.int32)


def alias_lookup(
    table: tuple[Array, Array], slots: Int[Array, " draw"], bits: UInt32[Array, " draw"]
) -> Int[Array, " draw"]:
    """Keep each evenly drawn slot, or go to its alias. Padding stays beyond the table."""
    keep, alias = table
    chance = jnp.clip(keep * 2.0**31, 0, 2.0**31).astype(jnp.uint32)
    kept = (bits >> 1) < chance.at[slots].get(mode="clip", wrap_negative_indices=False)
    other = alias.at[slots].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(kept | (slots >= keep.shape[0]), slots, other)
