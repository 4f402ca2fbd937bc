"""From wages to events and risk sets."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from jaxwage.errors import InputError, check_count
from jaxwage.hazard._bin_sums import sums_from_above
from jaxwage.hazard._grid import AnyGrid, Grid, TracedGrid, find_bin, real_cents


class Counts(eqx.Module):
    """Weighted events and risk sets.

    Attributes:
        events: The weight of the workers whose wage lies in the bin.
        at_risk: The weight of those whose wage is known to lie in the bin or above it.
        at_risk_squared: The risk sets of the squared sampling weights, which errors without
            clusters need. `None` says that `at_risk` counts independent workers.
        valid: False if a wage, weight, deflator or group could not be used.
    """

    events: Float[Array, "bin group"]
    at_risk: Float[Array, "bin group"]
    at_risk_squared: Float[Array, "bin group"] | None = None
    valid: Bool[Array, ""] | bool = True


def risk_sets(
    events: Real[ArrayLike, "bin group"], censored: Real[ArrayLike, " group"] | float = 0.0
) -> Counts:
    """Risk sets from a table of workers by bin and group.

    Args:
        events: The number of workers in each bin and group.
        censored: The number of each group's workers above the last edge.
    """
    table, above = jnp.asarray(events, dtype=float), jnp.asarray(censored, dtype=float)
    if table.ndim != 2 or above.shape not in ((), table.shape[1:]):
        raise InputError(
            f"events must be (bin, group) and censored (group,); got {table.shape} and "
            f"{above.shape}."
        )
    return _risk_sets(table, above)


@jax.jit
def _risk_sets(table: Array, above: Array) -> Counts:
    valid = (above >= 0).all() & (table >= 0).all()
    return Counts(table, sums_from_above(table.at[-1].add(above)), None, valid)


def _per_row(argument: str, values: ArrayLike, rows: Array) -> Array:
    array = jnp.asarray(values, dtype=float)
    if array.shape not in ((), rows.shape):
        raise InputError(f"{argument} has shape {array.shape}, but wages has shape {rows.shape}.")
    return array


def count_events(
    grid: Grid,
    wages: Real[ArrayLike, " row"],
    group: Int[ArrayLike, " row"],
    *,
    groups: int,
    weights: Real[ArrayLike, " row"] | None = None,
    counts: Real[ArrayLike, " row"] | None = None,
    deflator: Real[ArrayLike, " row"] | float | None = None,
    top_code: Real[ArrayLike, " row"] | float | None = None,
) -> Counts:
    """Count the events and risk sets of microdata.

    A worker is at risk in every bin up to the one that holds the real wage, rounded to the cent,
    and has an event there. Above the last edge there is no event. The bin that holds a top code is
    only partly observed, so everyone in it or above it is censored at its lower edge.

    Args:
        grid: The bins.
        wages: Nominal wages.
        group: Each row's group, from 0 to `groups - 1`. A group shares its covariates, minimum,
            deflator and cluster.
        groups: The number of groups. A group may be empty.
        weights: Sampling weights. A row of weight zero is ignored, whatever else it holds.
        counts: The number of workers that each row stands for, in data already grouped.
        deflator: The price level, 1 in the base period.
        top_code: The nominal wage at which the survey cuts off its reports.
    """
    check_count("groups", groups)
    wages, group = jnp.asarray(wages, dtype=float), jnp.asarray(group)
    if wages.ndim != 1 or group.shape != wages.shape or group.dtype.kind not in "iu":
        raise InputError(
            f"wages and group must be vectors of one length, group of integers; got "
            f"{wages.shape} and {group.dtype} {group.shape}."
        )
    options = {"weights": weights, "counts": counts, "deflator": deflator, "top_code": top_code}
    given = {name: _per_row(name, v, wages) for name, v in options.items() if v is not None}
    return _count(grid, wages, group, int(groups), given)


@eqx.filter_jit
def _count(
    grid: AnyGrid, wages: Array, group: Array, groups: int, given: dict[str, Array]
) -> Counts:
    weight, number, prices = (given.get(name, 1.0) for name in ("weights", "counts", "deflator"))
    top, group = given.get("top_code", jnp.inf), group.astype(jnp.int32)
    mass = jnp.broadcast_to(weight * number, wages.shape)
    usable = jnp.isfinite(wages + mass + prices) & (wages >= 0) & (prices > 0) & (top > 0)
    usable &= (weight > 0) & (number > 0) & (group >= 0) & (group < groups)

    own, cut = (find_bin(grid, real_cents(grid, amount, prices)) for amount in (wages, top))
    if isinstance(grid, TracedGrid):
        cut = jnp.minimum(cut, grid.used)

    def total(values: Array, rows: Array, chosen: Array) -> Array:
        cell = jnp.where(chosen & usable, rows * groups + group, grid.size * groups)
        return jax.ops.segment_sum(values, cell, grid.size * groups).reshape(-1, groups)

    def tabulate(values: Array) -> tuple[Array, Array]:
        last_at_risk = total(values, jnp.minimum(own, cut - 1), cut > 0)
        return total(values, own, own < cut), sums_from_above(last_at_risk)

    _, squared = tabulate(mass * weight) if "weights" in given else (None, None)
    events, at_risk = tabulate(mass)
    return Counts(events, at_risk, squared, (usable | (mass == 0)).all())
