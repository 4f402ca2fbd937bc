"""What workers differ in, such as schooling, and what each level is paid for it."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxwage.errors import InputError
from jaxwage.numerics.checks import as_vector, check_shape

MOST_KINDS = 10_000
_RESERVED_NAMES = ("quarter", "region", "minimum_wage", "price_level")


class Trait(eqx.Module):
    """A covariate of workers, with the levels 0, 1, ... Traits are independent of each other.

    Args:
        name: Its name in `Economy.groups` and in DataFrames.
        premiums: What each level adds to the log of the free wage, at every quantile.
        shares: Each level's share of those who want a job, in any units. By default equal.
    """

    name: str = eqx.field(static=True)
    premiums: Float[ArrayLike, " level"] | Sequence[float]
    shares: Float[ArrayLike, " level"] | Sequence[float] | None = None


def read_traits(traits: Trait | Sequence[Trait]) -> tuple[Trait, ...]:
    """The traits, with arrays for their premiums and shares."""
    read: list[Trait] = []
    for trait in traits if isinstance(traits, list | tuple) else [traits]:
        if not isinstance(trait, Trait) or not isinstance(trait.name, str):
            raise InputError(f"traits holds {trait!r}. Give simulate.Trait('educ', [0, 0.2]).")
        if trait.name in (*_RESERVED_NAMES, *(other.name for other in read)):
            raise InputError(f"The name {trait.name!r} is taken. Give the trait another.")
        premiums = as_vector(f"{trait.name}'s premiums", trait.premiums).astype(float)
        label, given = f"{trait.name}'s shares", trait.shares
        shares = jnp.ones_like(premiums) if given is None else as_vector(label, given)
        check_shape(label, shares, premiums.shape)
        read.append(Trait(trait.name, premiums, shares.astype(float)))
    if not 0 < (kinds := prod(levels_of(read))) <= MOST_KINDS:
        raise InputError(f"The traits' levels combine in {kinds:,} ways; give 1 to {MOST_KINDS:,}.")
    return tuple(read)


def levels_of(traits: Sequence[Trait]) -> tuple[int, ...]:
    """The number of levels of each trait that has been read."""
    return tuple(np.shape(trait.premiums)[-1] for trait in traits)


class WorkerKinds(NamedTuple):
    """A *kind* of worker is a combination of one level of each trait."""

    premiums: Float[Array, " kind"]
    shares: Float[Array, " kind"]


def kinds_of(traits: Sequence[Trait]) -> WorkerKinds:
    """The premium and the share of each combination of levels; the last trait runs fastest."""
    premiums, shares = jnp.zeros(1), jnp.ones(1)
    for trait in traits:
        own = jnp.asarray(trait.shares)
        premiums = (premiums[:, None] + jnp.asarray(trait.premiums)[None]).ravel()
        shares = jnp.outer(shares, jnp.where(own >= 0, own, jnp.nan) / jnp.abs(own).sum()).ravel()
    return WorkerKinds(premiums, shares)


def usable(traits: Sequence[Trait]) -> Bool[Array, ""]:
    """Whether all premiums are finite, and shares finite, not negative and not all zero."""
    return jnp.isfinite(jnp.stack(kinds_of(traits))).all()
