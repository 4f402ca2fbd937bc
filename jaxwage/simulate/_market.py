"""The wage distribution of each market, a region's workers of one kind, in closed form.

A worker is known by the rank of the free wage, which is uniform over all who would work without a
minimum. Every array here has the axes (quarter, market, point), any of which may have length one.

Spillovers *lift* a free wage v below top = minimum (1 + reach) to v (top / v) ** spillover. Let
u(w) be the rank whose free wage is w, and r(w) the rank whose lifted wage is w. Then
bite = u(minimum) and floored = r(minimum). Of the ranks below the bite, the share
c = (1 - job_loss) (1 - non_compliance) keeps a job at a legal wage. The mass paid at most w is

    (1 - job_loss) non_compliance min(u(w), bite)       paid their free wage, below the minimum
    + c floored spike                                   paid the minimum
    + c floored (1 - spike) L(r(w)) / L(1)              paid like those who are lifted
    + L(r(w))                                           paid their lifted wage

where the last three count only if w >= minimum, and L is `lifted_up_to`:

    L(r) = c (clip(r, floored, bite) - floored) + max(r, bite) - bite.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxwage.numerics.distributions import Distribution, Number
from jaxwage.simulate.dials import Effects, Survey


class Market(eqx.Module):
    """The free wage is `median * exp(level) * (draw / median) ** power`, for a draw of `wages`.

    `bite` is the share whose free wage is below the minimum, and `floored` the share whom
    spillovers alone would not lift to it.
    """

    wages: Distribution
    level: Array
    power: Array
    minimum: Array
    effects: Effects
    median: Array
    bite: Array
    floored: Array

    def __init__(
        self, wages: Distribution, level: Array, power: Array, minimum: Array, effects: Effects
    ) -> None:
        self.wages, self.level, self.power = wages, level, power
        self.minimum, self.effects, self.median = minimum, effects, wages.quantile(0.5)
        self.bite, self.floored = self.ranks(minimum)

    def free_wage(self, rank: Array) -> Array:
        limits = jnp.finfo(self.level.dtype)
        draw = self.wages.quantile(jnp.clip(rank, limits.eps**2, 1 - limits.epsneg))
        return self.median * jnp.exp(self.level + self.power * jnp.log(draw / self.median))

    def ranks(self, wage: Array) -> tuple[Array, Array]:
        """The rank of the worker with this free wage, and of the one whom spillovers lift to it."""
        # The inner `where` keeps the derivative finite where there is no minimum.
        positive = jnp.where(wage <= 0, self.median, wage)
        gap, share = jnp.log(jnp.maximum(self.top / positive, 1)), self.effects.spillover
        logs = jnp.log(positive / self.median) - self.level
        logs = jnp.stack([logs, logs - gap * share / (1 - share)])
        both = self.wages.cdf(self.median * jnp.exp(logs / self.power[None]))
        return jnp.where(wage <= 0, 0, both[0]), jnp.where(wage <= 0, 0, both[1])

    @property
    def employed(self) -> Array:
        """The share who have a job."""
        return 1 - self.effects.job_loss * self.bite

    @property
    def top(self) -> Array:
        """The wage at which spillovers end."""
        return self.minimum * (1 + self.effects.reach)

    def lift(self, free_wage: Array) -> Array:
        """The wage after spillovers."""
        gap = jnp.log(jnp.maximum(self.top / free_wage, 1))
        return free_wage * jnp.exp(self.effects.spillover * gap)

    @property
    def complying(self) -> Number:
        """The share of those under the bite who keep a job at a legal wage."""
        return (1 - self.effects.job_loss) * (1 - self.effects.non_compliance)

    def lifted_up_to(self, rank: Array, counted: Callable[[Array], Array] = jnp.asarray) -> Array:
        """The mass, up to a rank, of those paid their lifted wage. `counted` is as in `mass`."""
        bite, floored = self.bite, self.floored
        from_below = counted(jnp.clip(rank, floored, bite)) - counted(floored)
        return self.complying * from_below + counted(jnp.maximum(rank, bite)) - counted(bite)

    def rank_among_lifted(self, share: Array) -> Array:
        """The inverse of `lifted_up_to`, for a share of its whole mass."""
        from_below = self.complying * (self.bite - self.floored)
        beyond = share * (from_below + 1 - self.bite) - from_below
        return self.bite + beyond / jnp.where(beyond < 0, self.complying, 1)

    def mass(
        self, wage: Array, *, strict: bool = False, counted: Callable[[Array], Array] = jnp.asarray
    ) -> Array:
        """The share of all ranks with a job that pays at most `wage`, or less if `strict`.

        To count only some workers, such as leavers, `counted` gives their mass up to each rank.
        """
        effects, (free_rank, rank) = self.effects, self.ranks(wage)
        underpaid = counted(jnp.minimum(free_rank, self.bite))
        underpaid *= (1 - effects.job_loss) * effects.non_compliance
        lifted = self.lifted_up_to(jnp.ones_like(self.level))
        moved = self.lifted_up_to(rank) / jnp.where(lifted > 0, lifted, 1)
        raised = counted(self.floored) * (effects.spike + (1 - effects.spike) * moved)
        legal = wage > self.minimum if strict else wage >= self.minimum
        above = self.complying * raised + self.lifted_up_to(rank, counted)
        return underpaid + jnp.where(legal, above, 0)

    def reported_mass(self, wage: Array, survey: Survey | None) -> Array:
        """As `mass`, for the wages that a survey reports."""
        exact = self.mass(wage)
        if survey is None:
            return exact
        dollars = jnp.floor(wage)
        rounded = jnp.where(dollars < 1, 0, self.mass(dollars + 0.5, strict=True))
        mixed = exact + survey.rounding * (rounded - exact)
        if survey.top_code is None:
            return mixed
        return jnp.where(wage >= survey.top_code, self.employed, mixed)

    def turnover(self, rank: Array) -> Array:
        """The chance that the job of a worker of this rank changes hands in a quarter."""
        return self.effects.turnover * (1 + self.effects.turnover_tilt * (1 - 2 * rank))

    def turnover_up_to(self, rank: Array) -> Array:
        """The integral of `turnover`."""
        return rank * self.turnover(rank / 2)

    def neighbouring_bite(self, step: int) -> Array:
        """The bite a quarter later (1) or earlier (-1); at the ends, the quarter's own."""
        quarters = len(self.level)
        return self.bite[jnp.clip(jnp.arange(quarters) + step, 0, quarters - 1)]
