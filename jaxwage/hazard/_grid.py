"""Wage bins and covariate segments, held in whole cents so that heaps fall on their edges."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxwage.errors import InputError
from jaxwage.numerics.checks import require_float64
from jaxwage.numerics.padding import pad_to
from jaxwage.numerics.sorting import search_sorted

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

    @property
    def _segment_count(self) -> int:
        return len(self._stops)


class TracedGrid(eqx.Module):
    """A grid as arrays of a padded length, so that one program serves other bins and segments.

    Attributes:
        used: The number of real bins. The others repeat the last edge, and hold nobody.
    """

    _cents: Int[Array, " bin"]
    _segment: Int[Array, " bin"]
    _lookup: Int[Array, " cent"] | None
    used: Int[Array, ""]
    _segment_count: int = eqx.field(static=True)

    def __init__(self, grid: Grid, size: int, segments: int) -> None:
        kind = np.int32 if most_cents(grid) == _MOST_SHORT_CENTS else np.int64
        parts = np.array(grid._cents, kind), grid._segment
        # NumPy's arrays stand for JAX's until a program reads them.
        values: Any = [*(pad_to(part, size, fill=part[-1]) for part in parts), np.int32(grid.size)]
        self._cents, self._segment, self.used = values
        self._segment_count = segments
        widths = np.diff([-1, *grid._cents, _LONGEST_LOOKUP])
        bins = np.append(np.arange(grid.size), size).astype(np.int32)
        lookup: Any = np.repeat(bins, widths) if widths[-1] > 0 else None
        self._lookup = lookup

    @property
    def size(self) -> int:
        return len(self._cents)

    @property
    def edges(self) -> Float[Array, " bin"]:
        return self._cents.astype(float) / 100


AnyGrid = Grid | TracedGrid


def most_cents(grid: AnyGrid) -> int:
    """An amount beyond the last edge, at which higher ones are cut off."""
    if isinstance(grid, TracedGrid):
        return _MOST_SHORT_CENTS if grid._cents.dtype == np.int32 else _MOST_CENTS
    return _MOST_SHORT_CENTS if grid._cents[-1] < _MOST_SHORT_CENTS else _MOST_CENTS


def edge_cents(grid: AnyGrid) -> Int[Array, " bin"]:
    """The upper edges, in integers that are wide enough."""
    if most_cents(grid) == _MOST_SHORT_CENTS:
        return jnp.asarray(grid._cents, dtype=jnp.int32)
    require_float64("A grid with edges above ten million")
    return jnp.asarray(grid._cents, dtype=jnp.int64)


def real_cents(
    grid: AnyGrid, nominal: ArrayLike, deflator: ArrayLike | None = None
) -> Int[Array, "..."]:
    """Deflate amounts and round them to the cent."""
    amounts = jnp.asarray(nominal, dtype=float)
    if deflator is not None:
        amounts = amounts / jnp.asarray(deflator, dtype=float)
    return jnp.round(jnp.clip(100 * amounts, -1, most_cents(grid))).astype(edge_cents(grid).dtype)


def find_bin(grid: AnyGrid, cents: Int[Array, "..."]) -> Int[Array, "..."]:
    """The bin of each amount; `grid.size` above the last edge."""
    if isinstance(grid, TracedGrid):
        if grid._lookup is None:
            return search_sorted(grid._cents, cents).astype(jnp.int32)
        return grid._lookup[jnp.clip(cents, 0, _LONGEST_LOOKUP)]
    beyond = grid._cents[-1] + 1
    if beyond > _LONGEST_LOOKUP:
        return jnp.searchsorted(edge_cents(grid), cents, method="scan_unrolled").astype(jnp.int32)
    table = np.searchsorted(grid._cents, np.arange(beyond + 1)).astype(np.int32)
    return jnp.asarray(table)[jnp.clip(cents, 0, beyond)]


def upper_edge(grid: AnyGrid, cents: Int[Array, "..."]) -> Int[Array, "..."]:
    """The upper edge of the bin that holds each amount; the amount itself above the last."""
    edge = edge_cents(grid).at[find_bin(grid, cents)].get(mode="clip")
    return jnp.maximum(edge, cents)


def lowest_minimum(grid: AnyGrid) -> Any:
    """The lowest minimum in cents that the open first bin can place: one bin's width down."""
    larger = jnp.maximum if isinstance(grid, TracedGrid) else max
    return larger(2 * grid._cents[0] - grid._cents[1] + 1, 1)
