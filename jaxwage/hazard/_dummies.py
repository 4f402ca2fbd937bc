"""Which cells each of a design's dummies marks."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt

from jaxwage.hazard._design import Design
from jaxwage.hazard._grid import edge_cents, find_bin, most_cents, real_cents, upper_edge
from jaxwage.numerics.checks import require_float64


def _holds_whole_amount(design: Design) -> Bool[Array, "bin group"]:
    """Whether some whole nominal amount, deflated and rounded to the cent, lies in the bin."""
    edges = jnp.pad(edge_cents(design.grid), (1, 0)).astype(float)[:, None]
    prices = design.deflator[None]
    # The highest whole nominal amount at or below each edge; rounding decides a tie.
    highest = jnp.floor((edges + 0.5) * prices / 100 + 1e-9)
    highest = jnp.where(jnp.round(100 * (highest / prices)) > edges, highest - 1, highest)
    return highest[1:] > highest[:-1]


def cell_flags(design: Design) -> UInt[Array, "bin group"]:
    """The bands, heaping dummies, coming bands and the user's dummies, one bit each."""
    if design._dummies > 32:
        require_float64("A design with more than 32 dummies")
    word = jnp.uint32 if design._dummies <= 32 else jnp.uint64
    grid, most = design.grid, most_cents(design.grid)
    edges = edge_cents(grid)[:, None]

    def between(nominal: Array, lows: Sequence[int], highs: Sequence[int]) -> list[Array]:
        distance = edges - upper_edge(grid, real_cents(grid, nominal, design.deflator))[None]
        ends = zip(lows, highs, strict=True)
        return [(distance >= low) & (distance < high) & (nominal > 0)[None] for low, high in ends]

    def bands(nominal: Array, cuts: Any) -> list[Array]:
        cuts = (
            np.clip(cuts, -most, most).astype(int).tolist()
            if isinstance(cuts, tuple)
            else list(cuts)
        )
        return between(nominal, (-most, *cuts)[:-1], cuts)

    def heap(name: str) -> Array:
        if name.endswith("_at_minimum"):
            return (
                heap(name.removesuffix("_at_minimum")) & between(design.minimum_wage, [0], [1])[0]
            )
        if name == "ten_dollars":
            return between(jnp.full(design.groups, 10.0), [0], [1])[0]
        return _holds_whole_amount(design)

    cuts, coming_cuts = design._cut_cents
    dummies = [*bands(design.minimum_wage, cuts), *map(heap, design.heaping)]
    dummies += bands(design.coming_minimum, coming_cuts)
    flags = jnp.zeros((design.grid.size, design.groups), dtype=word)
    for bit, dummy in enumerate([*dummies, *design.indicators.swapaxes(0, 1)]):
        flags |= dummy.astype(word) << bit
    return flags


def place_round_amounts(
    design: Design,
) -> tuple[Int[Array, "bin group"], Int[Array, "amount group"]]:
    """The round amount of each cell, and the bin of each amount; one past the last for none.

    A cell that holds several takes the first. The open first bin takes none.
    """
    assert design.round_amounts is not None
    grid, count = design.grid, len(design.round_amounts)
    cents = real_cents(grid, design.round_amounts[:, None], design.deflator[None])
    bins = find_bin(grid, cents)
    bins = jnp.where(bins > 0, bins, grid.size)
    amount, group = jnp.arange(count, dtype=jnp.int32)[:, None], jnp.arange(design.groups)[None]
    none = jnp.full((grid.size + 1, design.groups), count, dtype=jnp.int32)
    of_cell = none.at[bins, group].min(jnp.broadcast_to(amount, bins.shape))
    return of_cell[:-1], jnp.where(of_cell[bins, group] == amount, bins, grid.size)


def log_minimum(design: Design, reference: Array | float) -> Float[Array, " group"]:
    """The log of each group's real minimum over a reference; zero where it has none."""
    ratio = design.minimum_wage / (design.deflator * reference)
    return jnp.log(jnp.where(design.minimum_wage == 0, 1, ratio))
