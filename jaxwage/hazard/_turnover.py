"""Leavers, joiners and stayers, and the decompositions of a change in the wage distribution."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Real

from jaxwage.errors import InputError
from jaxwage.hazard._counts import count_events
from jaxwage.hazard._grid import Grid
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless

_REMEDIES = {
    Status.INVALID_INPUT: "Each date needs movers and stayers, with finite wages and weights, a "
    "share of movers between 0 and 1 and finite distribution functions.",
}


class Flows(NamedTuple):
    """Who leaves a job by next month, who has just joined one, and who has held it longer."""

    leavers: Bool[Array, " worker"]
    joiners: Bool[Array, " worker"]
    stayers: Bool[Array, " worker"]


class Turnover(eqx.Module):
    """The workers of one date, split into movers (leavers or joiners) and all the others.

    Attributes:
        share: The movers' share of employment.
        movers: Their distribution function, from raw data or a fitted model.
        stayers: That of the others, at the same points.
    """

    share: Float[Array, ""] = eqx.field(converter=jnp.asarray)
    movers: Float[Array, " point"] = eqx.field(converter=jnp.asarray)
    stayers: Float[Array, " point"] = eqx.field(converter=jnp.asarray)

    @property
    def cdf(self) -> Float[Array, " point"]:
        """The distribution function of all workers."""
        return self.share * self.movers + (1 - self.share) * self.stayers


class ShortRun(Result):
    """The change in the distribution function across a rise, and its three parts.

    Attributes:
        total: The change.
        turnover: From more joining than leaving, $(p_J - p_L)(F_L - F_{S0})$.
        joiner_wages: From joiners earning otherwise than leavers, $p_J (F_J - F_L)$.
        stayer_wages: From stayers' wages, $(1 - p_J)(F_{S1} - F_{S0})$.
    """

    total: Float[Array, " point"]
    turnover: Float[Array, " point"]
    joiner_wages: Float[Array, " point"]
    stayer_wages: Float[Array, " point"]

    remedies: ClassVar[Mapping[Status, str]] = _REMEDIES


class LongRun(Result):
    """The change in the distribution function between steady states, and its four parts.

    Attributes:
        total: The change.
        stayer_share: $(p_{S1} - p_{S0}) F_{S0}$.
        stayer_wages: $p_{S1} (F_{S1} - F_{S0})$.
        joiner_wages: $p_{J1} (F_{J1} - F_{J0})$.
        joiner_share: $(p_{J1} - p_{J0}) F_{J0}$.
    """

    total: Float[Array, " point"]
    stayer_share: Float[Array, " point"]
    stayer_wages: Float[Array, " point"]
    joiner_wages: Float[Array, " point"]
    joiner_share: Float[Array, " point"]

    remedies: ClassVar[Mapping[Status, str]] = _REMEDIES


def classify(
    tenure: Real[ArrayLike, " worker"],
    employed_next: Bool[ArrayLike, " worker"],
    tenure_next: Real[ArrayLike, " worker"],
) -> Flows:
    """Classify the employed from their tenure in months, now and next month.

    A leaver is out of work next month or then has a month's tenure at most. A joiner has that now,
    and a stayer more. So one who switches jobs is a leaver in one month and a joiner in the next.
    """
    now, employed, later = map(jnp.asarray, (tenure, employed_next, tenure_next))
    if not now.shape == employed.shape == later.shape:
        raise InputError(
            "tenure, employed_next and tenure_next must have one shape; got "
            f"{now.shape}, {employed.shape} and {later.shape}."
        )
    return Flows((employed == 0) | (later <= 1), now <= 1, now > 1)


def turnover(
    grid: Grid,
    wages: Real[ArrayLike, " worker"],
    movers: Bool[ArrayLike, " worker"],
    *,
    weights: Real[ArrayLike, " worker"] | None = None,
    deflator: Real[ArrayLike, " worker"] | float | None = None,
) -> Turnover:
    """Split one date's raw distribution, at the grid's edges, into movers and the others."""
    group = jnp.asarray(movers, dtype=bool).astype(jnp.int32)
    counts = count_events(grid, wages, group, groups=2, weights=weights, deflator=deflator)
    sizes = jnp.where(counts.valid, counts.at_risk[0], jnp.nan)
    cdf = jnp.cumsum(counts.events, axis=0) / sizes[None]
    return Turnover(sizes[1] / sizes.sum(), cdf[:, 1], cdf[:, 0])


def _status(before: Turnover, after: Turnover) -> Array:
    shapes = [curve.shape for date in (before, after) for curve in (date.movers, date.stayers)]
    if len(set(shapes)) > 1 or len(shapes[0]) != 1 or before.share.ndim or after.share.ndim:
        raise InputError(
            f"Each share must be a number, and the distributions vectors of one length: {shapes}."
        )
    shares = jnp.stack([before.share, after.share])
    valid = ((shares >= 0) & (shares <= 1)).all() & jnp.isfinite(before.cdf + after.cdf).all()
    return first_failure((~valid, Status.INVALID_INPUT))


def decompose_short_run(before: Turnover, after: Turnover) -> ShortRun:
    """Equation (3) of Brochu et al.: `before` splits off the leavers, `after` the joiners."""
    status = _status(before, after)
    parts = {
        "total": after.cdf - before.cdf,
        "turnover": (after.share - before.share) * (before.movers - before.stayers),
        "joiner_wages": after.share * (after.movers - before.movers),
        "stayer_wages": (1 - after.share) * (after.stayers - before.stayers),
    }
    return ShortRun(status=status, **nan_unless(status == Status.OK, parts))


def decompose_long_run(before: Turnover, after: Turnover) -> LongRun:
    """Equation (4) of Brochu et al.: both dates split off the joiners."""
    status = _status(before, after)
    parts = {
        "total": after.cdf - before.cdf,
        "stayer_share": (before.share - after.share) * before.stayers,
        "stayer_wages": (1 - after.share) * (after.stayers - before.stayers),
        "joiner_wages": after.share * (after.movers - before.movers),
        "joiner_share": (after.share - before.share) * before.movers,
    }
    return LongRun(status=status, **nan_unless(status == Status.OK, parts))
