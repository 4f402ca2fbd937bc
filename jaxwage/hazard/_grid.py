"""Wage bins and covariate segments, held in whole cents so that heaps fall on their edges."""

from collections.abc import Iterable
from itertools import pairwise

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxwage.errors import InputError
from jaxwage.numerics.checks import require_float64

_LONGEST_LOOKUP = 2**17
# Cents are held in 32 bits where they fit, which is faster. Float64 is exact far beyond the limit.
_MOST_SHORT_CENTS, _MOST_CENTS = 2**30, 2**48


def rising_cents(argument: str, values: Iterable[float]) -> tuple[int, ...]:
    """Round an option's amounts to cents, and refuse them unless they rise."""
    try:
        amounts = np.array(values if isinstance(values, str) else list(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{argument}={values!r} must be a list of fixed amounts, not a count or a traced array."
        ) from error
    if amounts.ndim != 1 or not np.isfinite(amounts).all():
        raise InputError(f"{argument} must be a flat list of finite amounts; got {values!r}.")
    if (largest := np.abs(amounts).max(initial=0)) >= _MOST_CENTS / 100:
        raise InputError(
            f"{argument} would reach {largest:.3g}, too much to count in cents. Divide wages and "
            "minimums by a million."
        )
    cents = tuple(int(cent) for cent in np.round(100 * amounts))
    for low, high in pairwise(cents):
        if high <= low:
            raise InputError(
                f"{argument} must rise by at least a cent at each step, but {high / 100:.2f} "
                f"follows {low / 100:.2f}. Sort them and remove repeats."
            )
    return cents


class Grid(eqx.Module):
    """The wage bins, and the segments within which a covariate has one effect.

    Bins are closed on the right and the first is open below. Wages above the last edge are
    censored. A bin belongs to the first segment whose bound is at or above its upper edge, and
    bins above the last bound form one more segment. A grid is static under `jit`.

    Args:
        bins: The rising upper edges of the bins, in real terms.
        segments: The rising bounds of the segments.
    """

    _cents: tuple[int, ...] = eqx.field(static=True)
    _stops: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, bins: Iterable[float], segments: Iterable[float] = ()) -> None:
        self._cents = rising_cents("bins", bins)
        if len(self._cents) < 2 or self._cents[0] <= 0:
            raise InputError(
                f"bins needs two or more upper edges above zero, as in [7.0, 7.1, 7.2]; "
                f"got {[cent / 100 for cent in self._cents[:3]]}."
            )
        stops = [0]
        for bound in rising_cents("segments", segments):
            stops.append(int(np.searchsorted(self._cents, bound, side="right")))
            if stops[-1] == stops[-2]:
                raise InputError(
                    f"The segment that ends at {bound / 100:.2f} holds no bin; drop it."
                )
        self._stops = tuple(sorted({*stops[1:], len(self._cents)}))

    @property
    def size(self) -> int:
        """The number of bins."""
        return len(self._cents)

    @property
    def edges(self) -> Float[np.ndarray, " bin"]:
        """The bins' upper edges."""
        return np.array(self._cents) / 100

    @property
    def _segment(self) -> Int[np.ndarray, " bin"]:
        """The segment of each bin, counted from zero."""
        return np.searchsorted(self._stops, np.arange(self.size), side="right").astype(np.int32)


def most_cents(grid: Grid) -> int:
    """An amount beyond the last edge, at which higher ones are cut off."""
    return _MOST_SHORT_CENTS if grid._cents[-1] < _MOST_SHORT_CENTS else _MOST_CENTS


def edge_cents(grid: Grid) -> Int[Array, " bin"]:
    """The upper edges, in integers that are wide enough."""
    if most_cents(grid) == _MOST_SHORT_CENTS:
        return jnp.asarray(grid._cents, dtype=jnp.int32)
    require_float64("A grid with edges above ten million")
    return jnp.asarray(grid._cents, dtype=jnp.int64)


def real_cents(
    grid: Grid, nominal: ArrayLike, deflator: ArrayLike | None = None
) -> Int[Array, "..."]:
    """Deflate amounts and round them to the cent."""
    amounts = jnp.asarray(nominal, dtype=float)
    if deflator is not None:
        amounts = amounts / jnp.asarray(deflator, dtype=float)
    return jnp.round(jnp.clip(100 * amounts, -1, most_cents(grid))).astype(edge_cents(grid).dtype)


def find_bin(grid: Grid, cents: Int[Array, "..."]) -> Int[Array, "..."]:
    """The bin of each amount; `grid.size` above the last edge."""
    beyond = grid._cents[-1] + 1
    if beyond > _LONGEST_LOOKUP:
        return jnp.searchsorted(edge_cents(grid), cents, method="scan_unrolled").astype(jnp.int32)
    table = np.searchsorted(grid._cents, np.arange(beyond + 1)).astype(np.int32)
    return jnp.asarray(table)[jnp.clip(cents, 0, beyond)]


def upper_edge(grid: Grid, cents: Int[Array, "..."]) -> Int[Array, "..."]:
    """The upper edge of the bin that holds each amount; the amount itself above the last."""
    edge = edge_cents(grid).at[find_bin(grid, cents)].get(mode="clip")
    return jnp.maximum(edge, cents)


def lowest_minimum(grid: Grid) -> int:
    """The lowest minimum in cents that the open first bin can place: one bin's width down."""
    return max(2 * grid._cents[0] - grid._cents[1] + 1, 1)
