"""The Gini index, from running totals over the sorted wages."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxwage.inequality._index import Index
from jaxwage.inequality._sample import Sample
from jaxwage.inequality._statistic import Statistic, variance_from_terms
from jaxwage.numerics.distributions import Distribution
from jaxwage.numerics.elementary import sums_together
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

    def _bind(self, sample: Sample) -> Statistic:
        design, order = sample.design, argsort(sample.wages)
        ratio = sample.wages / lax.stop_gradient(sample.mean(sample.wages))
        unit = order if design.unit is None else jnp.minimum(design.unit[order], design.slots - 1)
        return _Ranked(design, _runs(ratio[order] - 1), _runs(sample.mass[order]), _runs(unit))


def _runs(values: Array) -> Array:
    runs = -(-values.shape[0] // _RUN)
    # Places that lie a multiple of 1 kB apart evict each other from the cache.
    runs += 8 * (runs >= 128 and min(runs % 128, -runs % 128) < 4)
    return jnp.pad(values, (0, runs * _RUN - values.shape[0])).reshape(-1, _RUN).T


def _before(people: Float[Array, " run"], pay: Float[Array, " run"]) -> tuple[Array, Array]:
    """The totals of the earlier runs. Each `cumsum` is slow to compile, so they share one."""
    totals = jnp.cumsum(jnp.stack([people, pay], axis=1), axis=0)
    return totals[:, 0] - people, totals[:, 1] - pay


def _shortfalls(excess: Array, mass: Float[Array, "place run"]) -> Float[Array, "place run"]:
    """For each row, the sum over the lower rows of their mass times their gap to its wage."""

    def advance(below: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, Array]:
        return (below[0] + row[1], below[1] + row[1] * row[0]), row[0] * below[0] - below[1]

    start = _before(mass.sum(0), (mass * excess).sum(0))
    return lax.scan(advance, start, (excess, mass))[1]


class _Ranked(Statistic):
    excess: Float[Array, "place run"]
    """The sorted wages over their mean, less 1."""
    weights: Float[Array, "place run"]
    unit: Int[Array, "place run"]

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
        return lax.map(self._in_one_pass, counts)

    def _in_one_pass(self, counts: Array) -> tuple[Array, Array]:
        """A row's score is linear in 1, its wage and its shortfall: total their products."""

        def advance(state: tuple, row: tuple[Array, Array, Array]) -> tuple[tuple, None]:
            (people, pay, *sums), (y, weight, mass) = state, row
            a, square = y * people - pay, mass * weight
            terms = (mass * a, square * a * a, square * a, square * a * y, square, square * y)
            terms += (square * y * y,)
            added = (total + term for total, term in zip(sums, terms, strict=True))
            return (people + mass, pay + mass * y, *added), None

        mass = self._mass(counts)
        people, pay = jnp.asarray(sum(mass)), jnp.asarray(sum(mass * self.excess))
        start = (*_before(people, pay), *[jnp.zeros_like(pay)] * 7)
        sums = lax.scan(advance, start, (self.excess, self.weights, mass), unroll=True)[0][2:]
        people, pay, gaps, aa, a, ay, one, y, yy = sums_together([people, pay, *sums])
        scale = people * (people + pay)
        defined = scale > 64 * jnp.finfo(scale.dtype).eps * people**2
        gini = jnp.where(defined, gaps / scale, jnp.nan)
        # The score times `scale` is 2 a + level + slope y.
        level, slope = pay - gini * (2 * people + pay), -people * (1 + gini)
        terms = [4 * aa, 4 * level * a, 4 * slope * ay, level**2 * one, 2 * level * slope * y]
        return gini, variance_from_terms([*terms, slope**2 * yy], self.design) / scale**2

    def for_draws(self, draws: int) -> Statistic:
        slots = self.design.slots
        few = slots <= min(draws, _MOST_TABLED_CLUSTERS) and slots**2 <= 8 * self.unit.size
        if self.design.unit is None or not few:
            return self

        def by_unit(values: Array) -> Array:
            return jnp.zeros(slots, values.dtype).at[self.unit].add(self.weights * values)

        def gaps_to(counts: Array) -> Array:
            return by_unit(_shortfalls(self.excess, self._mass(counts)))

        gaps = lax.map(gaps_to, jnp.eye(slots, dtype=self.excess.dtype))
        people, pay = by_unit(jnp.ones_like(self.excess)), by_unit(1 + self.excess)
        return _Tabled(self.design, gaps, people, pay)


class _Tabled(Statistic):
    """With few clusters, the gaps between each two are totalled once, in place of the rows."""

    gaps: Float[Array, "unit unit"]
    people: Float[Array, " unit"]
    pay: Float[Array, " unit"]

    def value(self, counts: Float[Array, " unit"]) -> Float[Array, ""]:
        return counts @ self.gaps @ counts / ((counts @ self.people) * (counts @ self.pay))
