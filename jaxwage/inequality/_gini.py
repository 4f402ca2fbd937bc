"""The Gini index, from running totals over the sorted wages.

Row i has the wage y_i and the mass m_i: its sampling weight w_i times the count of its unit. With
N = sum m_i people and the pay T = sum m_i y_i,

    G = sum_ij m_i m_j |y_i - y_j| / (2 N T).

In ascending order of wages each pair needs counting only once:

    G = sum_i m_i a_i / (N T),    a_i = sum_{j < i} m_j (y_i - y_j) = y_i N_i - T_i,

where a_i is the row's *shortfall*, and N_i and T_i are the running totals of the rows below it. A
resample changes only the masses, so the wages are sorted once.

Wages are divided by their mean and held as the *excess* e = y - 1. Shortfalls are the same in e as
in y, and the running totals lose fewer digits.
"""

import operator
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxwage.inequality._index import Index
from jaxwage.inequality._sample import WageSample
from jaxwage.inequality._statistic import BLOCK, HELD_A_ROW, Statistic, variance_from_terms
from jaxwage.numerics.batching import map_rows
from jaxwage.numerics.distributions import Distribution
from jaxwage.numerics.elementary import matmul, sums_together
from jaxwage.numerics.profile import is_wide
from jaxwage.numerics.sorting import argsort

# The sorted rows are cut into short runs that stand side by side, so that a running total is a
# few additions of long vectors. On a CPU that is four times as fast as `cumsum`.
_RUN = 16
_MOST_TABLED_CLUSTERS = 256


class Gini(Index):
    """E |y - y'| / (2 mean) for two independent wages, with no small-sample correction."""

    def of(self, distribution: Distribution) -> Float[Array, ""]:
        return distribution._gini()

    def _admits(self, wages: Float[Array, " row"]) -> Bool[Array, " row"]:
        return wages >= 0

    def _bind(self, sample: WageSample) -> Statistic:
        design, weights = sample.design, sample.mass
        ratio = sample.wages / lax.stop_gradient(sample.mean(sample.wages))
        if sample.ascending:
            order = jnp.arange(ratio.size, dtype=jnp.int32)
        else:
            order = argsort(sample.wages)
            ratio, weights = ratio[order], weights[order]
        unit = order if design.unit is None else jnp.minimum(design.unit[order], design.slots - 1)
        return _GiniOfRows(design, _in_runs(ratio - 1), _in_runs(weights), _in_runs(unit))


def _in_runs(values: Array) -> Array:
    """Pad with zeros, and lay out as (place, run): row i is at [i % 16, i // 16]."""
    runs = -(-values.shape[0] // _RUN)
    # Places that lie a multiple of 1 kB apart evict each other from the cache.
    runs += 8 * (runs >= 128 and min(runs % 128, -runs % 128) < 4)
    return jnp.pad(values, (0, runs * _RUN - values.shape[0])).reshape(-1, _RUN).T


class _LowerRows(NamedTuple):
    """The totals of m and of m e over the rows below the current place of each run."""

    people: Float[Array, " run"]
    excess: Float[Array, " run"]


class _ShortfallSums(NamedTuple):
    """The sum of m a, and those of m w times each product of two of a, e and 1."""

    gaps: Array
    aa: Array
    a: Array
    ae: Array
    one: Array
    e: Array
    ee: Array


_PassTotals = tuple[_LowerRows, _ShortfallSums]


def _earlier_runs(people: Float[Array, " run"], excess: Float[Array, " run"]) -> _LowerRows:
    """From each run's own totals. Each `cumsum` is slow to compile, so the two share one."""
    totals = jnp.cumsum(jnp.stack([people, excess], axis=1), axis=0)
    return _LowerRows(totals[:, 0] - people, totals[:, 1] - excess)


def _shortfalls(excess: Array, mass: Float[Array, "place run"]) -> Float[Array, "place run"]:
    """a_i = sum_{j < i} m_j (e_i - e_j), stepping through the places of all runs at once."""

    def advance(lower: _LowerRows, row: tuple[Array, Array]) -> tuple[_LowerRows, Array]:
        e, m = row
        including = _LowerRows(lower.people + m, lower.excess + m * e)
        return including, e * lower.people - lower.excess

    start = _earlier_runs(mass.sum(0), (mass * excess).sum(0))
    _, shortfalls = lax.scan(advance, start, (excess, mass), unroll=is_wide())
    return shortfalls


def _pass_totals(
    excess: Array, weights: Array, mass: Array, people_below: Any, excess_below: Any
) -> Sequence[Array]:
    """N, E and the `_ShortfallSums` of some rows, given N and E of all the rows below them."""

    def advance(state: _PassTotals, row: tuple[Array, ...]) -> tuple[_PassTotals, None]:
        (lower, sums), (e, w, m) = state, row
        a, mw = e * lower.people - lower.excess, m * w
        terms = _ShortfallSums(
            gaps=m * a, aa=mw * a * a, a=mw * a, ae=mw * a * e, one=mw, e=mw * e, ee=mw * e * e
        )
        including = _LowerRows(lower.people + m, lower.excess + m * e)
        return (including, jax.tree.map(operator.add, sums, terms)), None

    people, total = jnp.asarray(sum(mass)), jnp.asarray(sum(mass * excess))
    lower = _earlier_runs(people, total)
    lower = _LowerRows(lower.people + people_below, lower.excess + excess_below)
    start = lower, _ShortfallSums(*[jnp.zeros_like(total)] * len(_ShortfallSums._fields))
    (_, by_run), _ = lax.scan(advance, start, (excess, weights, mass), unroll=True)
    return sums_together([people, total, *by_run])


class _GiniOfRows(Statistic):
    """The index from the sorted rows, laid out by `_in_runs`."""

    excess: Float[Array, "place run"]
    """The sorted wages over their mean, less 1."""
    weights: Float[Array, "place run"]
    unit: Int[Array, "place run"]
    reduces_exactly: ClassVar[bool] = True

    @property
    def width(self) -> int:
        return self.unit.size

    def _mass(self, counts: Array) -> Array:
        return self.weights * counts.at[self.unit].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    def value(self, counts: Float[Array, " unit"]) -> Float[Array, ""]:
        mass = self._mass(counts)
        gaps = jnp.sum(mass * _shortfalls(self.excess, mass))
        return gaps / (mass.sum() * jnp.sum(mass * (1 + self.excess)))

    def reduce(self, counts: Float[Array, "draw unit"]) -> Sequence[Array]:
        if self.design.unit is not None or self.design.stratum is not None:
            return Statistic.reduce(self, counts)
        # The caller has already cut the draws to the budget.
        if is_wide():
            return jax.vmap(self._in_one_pass)(counts)
        return lax.map(self._in_one_pass, counts)

    def _in_one_pass(self, counts: Array) -> tuple[Array, Array]:
        """`linearize` for n independent rows, without storing their scores."""
        return self._from_totals(_pass_totals(self.excess, self.weights, self._mass(counts), 0, 0))

    def for_blocks(self) -> Statistic:
        """With a first axis of blocks. Padding stands last in the order of wages."""

        def by_block(part: Array) -> Array:
            return (
                part[:, : self.design.slots // _RUN].reshape(_RUN, -1, BLOCK // _RUN).swapaxes(0, 1)
            )

        return _GiniOfRows(self.design, *map(by_block, (self.excess, self.weights, self.unit)))

    def reduce_blocks(self, counts: Int[Array, "draw unit"], blocks: Array) -> Sequence[Array]:
        excess, weights, unit = self.excess, self.weights, self.unit

        def of_draw(own: Array) -> tuple[Array, Array]:
            def add(block: Array, totals: Array) -> Array:
                drawn = own.at[unit[block]].get(
                    mode="promise_in_bounds", wrap_negative_indices=False
                )
                mass = weights[block] * drawn
                return totals + jnp.stack(
                    _pass_totals(excess[block], weights[block], mass, *totals[:2])
                )

            return self._from_totals(lax.fori_loop(0, blocks, add, jnp.zeros(9, excess.dtype)))

        return jax.vmap(of_draw)(counts)

    def _from_totals(self, totals: Sequence[Array] | Array) -> tuple[Array, Array]:
        """The index and its variance.

        With E = sum m e, so that T = N + E, the derivative of G in a row's mass is

            z_i = (2 a_i + intercept + slope e_i) / (N T),
            intercept = E - G (2 N + E),    slope = -N (1 + G),

        and the variance is n / (n - 1) sum m_i w_i z_i^2. The intercept and slope are known only
        after the pass, so the square is expanded and its six sums are kept apart.
        """
        people, excess, *totals = totals
        sums, scale = _ShortfallSums(*totals), people * (people + excess)
        # A resample of zero wages has T = 0 only up to rounding, and no index.
        defined = scale > 64 * jnp.finfo(scale.dtype).eps * people**2
        gini = jnp.where(defined, sums.gaps / scale, jnp.nan)
        intercept, slope = excess - gini * (2 * people + excess), -people * (1 + gini)
        terms = [
            4 * sums.aa,
            4 * intercept * sums.a,
            4 * slope * sums.ae,
            intercept**2 * sums.one,
            2 * intercept * slope * sums.e,
            slope**2 * sums.ee,
        ]
        return gini, variance_from_terms(terms, self.design) / scale**2

    def for_draws(self, draws: int) -> Statistic:
        slots = self.design.slots
        few = slots <= min(draws, _MOST_TABLED_CLUSTERS) and slots**2 <= 8 * self.unit.size
        if self.design.unit is None or not few:
            return self

        def by_unit(values: Array) -> Array:
            return jnp.zeros(slots, values.dtype).at[self.unit].add(self.weights * values)

        def gaps_to(counts: Array) -> Array:
            return by_unit(_shortfalls(self.excess, self._mass(counts)))

        each_alone = jnp.eye(slots, dtype=self.excess.dtype)
        gaps = map_rows(gaps_to, each_alone, elements=HELD_A_ROW * self.width)
        people, pay = by_unit(jnp.ones_like(self.excess)), by_unit(1 + self.excess)
        return _GiniOfClusters(self.design, gaps, people, pay)


class _GiniOfClusters(Statistic):
    """With few clusters, a resample is a quadratic form in their counts c, and reads no row.

    G = c' gaps c / (c' people * c' pay), where gaps[h, g] is the sum of w_i w_j (y_i - y_j) over
    the rows i of cluster g and the lower rows j of cluster h.
    """

    gaps: Float[Array, "unit unit"]
    people: Float[Array, " unit"]
    pay: Float[Array, " unit"]

    def value(self, counts: Float[Array, " unit"]) -> Float[Array, ""]:
        scale = matmul(counts, self.people) * matmul(counts, self.pay)
        return matmul(matmul(counts, self.gaps), counts) / scale
