"""The specification: what shifts the hazard, stored by group and never by cell."""

from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Real, UInt

from jaxwage.errors import InputError, check_choice, check_limit
from jaxwage.hazard._grid import Grid, lowest_minimum, real_cents, rising_cents, upper_edge

BANDS = (-0.4, -0.2, 0.0, 0.1, 0.3, 0.5, 1.0, 1.5, 2.0)
HEAPING = ("whole_dollar", "ten_dollars", "whole_dollar_at_minimum", "ten_dollars_at_minimum")
_MOST_DUMMIES = 64


def _matrix(argument: str, values: ArrayLike | None, groups: int) -> Float[Array, "group column"]:
    matrix = jnp.zeros((groups, 0)) if values is None else jnp.asarray(values, dtype=float)
    if matrix.ndim != 2 or len(matrix) != groups:
        raise InputError(f"{argument} must be ({groups} groups, columns); got {matrix.shape}.")
    return matrix


def by_group(argument: str, values: ArrayLike, groups: int) -> Float[Array, " group"]:
    """One float for each group, from a number or a vector."""
    vector = jnp.asarray(values, dtype=float)
    if vector.shape not in ((), (groups,)):
        raise InputError(f"{argument} must be a number or ({groups} groups,); got {vector.shape}.")
    return jnp.broadcast_to(vector, (groups,))


def _segment_columns(
    chosen: Sequence[Iterable[int]] | None, segments: int, columns: int
) -> tuple[tuple[int, ...], ...]:
    if chosen is None:
        return (tuple(range(columns)),) * segments
    lists = tuple(tuple(int(column) for column in each) for each in chosen)
    if len(lists) != segments or any(not 0 <= k < columns for each in lists for k in each):
        raise InputError(
            f"segment_columns needs a list of columns from 0 to {columns - 1} for each of the "
            f"{segments} segments; got {chosen!r}."
        )
    return lists


class Design(eqx.Module):
    r"""The linear predictor of the grouped proportional hazard.

    For group $g$ and bin $b$, with upper edge $y_b$ in segment $s$ and band $k$,

    $$\log(-\log(1 - h_{bg})) = \gamma_b + x_g'\alpha_s + y_b z_g'\delta
      + \beta_k + m_g'\lambda_k + d_{bg}'\kappa.$$

    A bin's distance is its upper edge less that of the bin that holds the minimum. The first band
    holds distances below the first cut, each next band runs from one cut up to but not including
    the next, and distances from the last cut on are the reference.

    Args:
        grid: The bins and segments.
        minimum_wage: Each group's nominal minimum; 0 where there is none.
        covariates: $x$, without a constant, with one coefficient in each segment.
        bands: The rising cuts between the bands, in real terms. The default is the paper's.
        deflator: The price level, 1 in the base period.
        segment_columns: For each segment, the columns of `covariates` that act in it. By default
            all columns act in all segments.
        wage_interactions: $z$, columns whose effect is proportional to the wage level.
        band_interactions: $m$, columns that shift the effect of every band.
        heaping: Dummies, from `"whole_dollar"` (the bin holds a whole nominal amount),
            `"ten_dollars"`, `"whole_dollar_at_minimum"` and `"ten_dollars_at_minimum"`.
        coming_minimum: The nominal minimum about to take force; 0 where no change is due.
        coming_bands: The cuts around the coming minimum. By default those of `bands`.
        indicators: Further dummies of your own that vary by bin and group.
    """

    grid: Grid
    minimum_wage: Float[Array, " group"]
    covariates: Float[Array, "group covariate"]
    deflator: Float[Array, " group"]
    wage_interactions: Float[Array, "group slope"]
    band_interactions: Float[Array, "group modifier"]
    coming_minimum: Float[Array, " group"]
    indicators: Bool[Array, "bin indicator group"]
    _cuts: tuple[int, ...] = eqx.field(static=True)
    _coming_cuts: tuple[int, ...] = eqx.field(static=True)
    heaping: tuple[str, ...] = eqx.field(static=True)
    segment_columns: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        minimum_wage: Real[ArrayLike, " group"],
        covariates: Real[ArrayLike, "group covariate"] | None = None,
        *,
        bands: Iterable[float] = BANDS,
        deflator: Real[ArrayLike, " group"] | float = 1.0,
        segment_columns: Sequence[Iterable[int]] | None = None,
        wage_interactions: Real[ArrayLike, "group slope"] | None = None,
        band_interactions: Real[ArrayLike, "group modifier"] | None = None,
        heaping: Iterable[str] = (),
        coming_minimum: Real[ArrayLike, " group"] | None = None,
        coming_bands: Iterable[float] | None = None,
        indicators: Bool[ArrayLike, "bin indicator group"] | None = None,
    ) -> None:
        self.grid = grid
        self.minimum_wage = jnp.asarray(minimum_wage, dtype=float)
        if self.minimum_wage.ndim != 1:
            raise InputError(f"minimum_wage must be (group,); got {self.minimum_wage.shape}.")
        groups = len(self.minimum_wage)
        self.covariates = _matrix("covariates", covariates, groups)
        self.deflator = by_group("deflator", deflator, groups)
        self.wage_interactions = _matrix("wage_interactions", wage_interactions, groups)
        self.band_interactions = _matrix("band_interactions", band_interactions, groups)
        self.segment_columns = _segment_columns(
            segment_columns, len(grid._stops), self.covariates.shape[1]
        )
        self._cuts = rising_cents("bands", bands)
        self.heaping = (heaping,) if isinstance(heaping, str) else tuple(heaping)
        for name in self.heaping:
            check_choice("heaping", name, HEAPING)
        if coming_minimum is None and coming_bands is not None:
            raise InputError("coming_bands needs coming_minimum, the minimum they lie around.")
        coming = self._cuts if coming_bands is None else rising_cents("coming_bands", coming_bands)
        self._coming_cuts = () if coming_minimum is None else coming
        self.coming_minimum = by_group(
            "coming_minimum", 0 if coming_minimum is None else coming_minimum, groups
        )
        none = jnp.zeros((grid.size, 0, groups), dtype=bool)
        self.indicators = none if indicators is None else jnp.asarray(indicators, dtype=bool)
        if self.indicators.ndim != 3 or self.indicators.shape[::2] != (grid.size, groups):
            raise InputError(
                f"indicators must be ({grid.size} bins, indicators, {groups} groups); "
                f"got {self.indicators.shape}."
            )
        what = "dummies of bands, coming_bands, heaping and indicators"
        check_limit(what, self._dummies, _MOST_DUMMIES, "Merge some bands.")

    @property
    def groups(self) -> int:
        """The number of groups."""
        return self.minimum_wage.shape[-1]

    @property
    def _dummies(self) -> int:
        """The number of dummies that vary by bin and group."""
        return (
            sum(map(len, (self._cuts, self.heaping, self._coming_cuts))) + self.indicators.shape[-2]
        )

    @property
    def terms(self) -> dict[str, range]:
        """Where each kind of coefficient stands in the vector of all coefficients.

        Covariates run segment by segment, and band interactions column by column.
        """
        sizes = {
            "baseline": self.grid.size,
            "covariates": sum(map(len, self.segment_columns)),
            "wage_interactions": self.wage_interactions.shape[-1],
            "bands": len(self._cuts),
            "band_interactions": len(self._cuts) * self.band_interactions.shape[-1],
            "heaping": len(self.heaping),
            "coming_bands": len(self._coming_cuts),
            "indicators": self.indicators.shape[-2],
        }
        stops = np.cumsum(list(sizes.values())).tolist()
        return {name: range(b - sizes[name], b) for name, b in zip(sizes, stops, strict=True)}

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.terms["indicators"].stop

    @property
    def effects(self) -> range:
        """The positions of the bands and all that follows them: everything but the controls."""
        return range(self.terms["bands"].start, self.size)

    @property
    def spillovers(self) -> range:
        """The positions of the bands that lie wholly above the minimum's bin."""
        return self.terms["bands"][1 + sum(cut <= 0 for cut in self._cuts) :]

    def with_minimum(self, minimum_wage: Real[ArrayLike, " group"] | float) -> "Design":
        """The same groups under another nominal minimum, 0 for none, and with no change due."""
        minimum = by_group("minimum_wage", minimum_wage, self.groups)
        new = (minimum, jnp.zeros_like(minimum))
        return eqx.tree_at(lambda d: (d.minimum_wage, d.coming_minimum), self, new)


def usable_groups(design: Design) -> Bool[Array, " group"]:
    """Which groups have finite covariates, and minimums that the bins can place."""
    usable = jnp.isfinite(design.deflator) & (design.deflator > 0)
    for minimum in (design.minimum_wage, design.coming_minimum):
        cents = real_cents(minimum, design.deflator)
        inside = (cents >= lowest_minimum(design.grid)) & (cents <= design.grid._cents[-1])
        usable &= (minimum == 0) | ((minimum > 0) & inside)
    for matrix in (design.covariates, design.wage_interactions, design.band_interactions):
        usable &= jnp.isfinite(matrix.sum(axis=1))
    return usable


def _holds_whole_amount(design: Design) -> Bool[Array, "bin group"]:
    """Whether some whole nominal amount, deflated and rounded to the cent, lies in the bin."""
    edges = jnp.asarray((0, *design.grid._cents), dtype=float)[:, None]
    prices = design.deflator[None]
    # The highest whole nominal amount at or below each edge; rounding decides a tie.
    highest = jnp.floor((edges + 0.5) * prices / 100 + 1e-9)
    highest = jnp.where(jnp.round(100 * (highest / prices)) > edges, highest - 1, highest)
    return highest[1:] > highest[:-1]


def cell_flags(design: Design) -> UInt[Array, "bin group"]:
    """The bands, heaping dummies, coming bands and the user's dummies, one bit each."""
    word = jnp.uint32 if design._dummies <= 32 else jnp.uint64
    edges = jnp.asarray(design.grid._cents, dtype=jnp.int32)[:, None]

    def between(nominal: Array, lows: Sequence[int], highs: Sequence[int]) -> list[Array]:
        distance = edges - upper_edge(design.grid, real_cents(nominal, design.deflator))[None]
        return [
            (distance >= low) & (distance < high) & (nominal > 0)[None]
            for low, high in zip(lows, highs, strict=True)
        ]

    def bands(nominal: Array, cuts: tuple[int, ...]) -> list[Array]:
        return between(nominal, (-(2**31), *cuts)[:-1], cuts)

    def heap(name: str) -> Array:
        if name.endswith("_at_minimum"):
            return (
                heap(name.removesuffix("_at_minimum")) & between(design.minimum_wage, [0], [1])[0]
            )
        if name == "ten_dollars":
            return between(jnp.full(design.groups, 10.0), [0], [1])[0]
        return _holds_whole_amount(design)

    dummies = [*bands(design.minimum_wage, design._cuts), *map(heap, design.heaping)]
    dummies += bands(design.coming_minimum, design._coming_cuts)
    flags = jnp.zeros((design.grid.size, design.groups), dtype=word)
    for bit, dummy in enumerate([*dummies, *design.indicators.swapaxes(0, 1)]):
        flags |= dummy.astype(word) << bit
    return flags
