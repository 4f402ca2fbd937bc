"""The specification: what shifts the hazard, stored by group and never by cell."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from jaxwage.errors import InputError, check_choice, check_limit
from jaxwage.hazard._grid import Grid, lowest_minimum, real_cents, rising_cents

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


class Extent(NamedTuple):
    """How much of a padded design is real. Loops over bins and groups end there."""

    bins: Int[Array, ""]
    groups: Int[Array, ""]
    coefficients: Int[Array, ""]


class Design(eqx.Module):
    r"""The linear predictor of the grouped proportional hazard.

    For group $g$ and bin $b$, with upper edge $y_b$ in segment $s$ and band $k$,

    $$\log(-\log(1 - h_{bg})) = \gamma_b + x_g'\alpha_s + y_b z_g'\delta
      + \beta_k + m_g'\lambda_k + d_{bg}'\kappa.$$

    `round_amounts` adds $\rho_a$ in the bin that holds the nominal amount $a$. `spike_reference`
    adds $\phi_k \log(M_g / M)$, for the real minimum $M_g$, in the minimum's band and those below.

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
        round_amounts: Nominal amounts at which reports heap, each of which gets a control. With a
            deflator they move across the bins, and a round minimum would get the credit for them.
            A cell that holds several takes the first, so list the largest heaps first.
        spike_reference: $M$, a typical real minimum. If it is given, the spike and the bands below
            it vary with the minimum, and their own coefficients hold at $M$.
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
    round_amounts: Float[Array, " amount"] | None = None
    spike_reference: Float[Array, ""] | None = None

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
        round_amounts: Real[ArrayLike, " amount"] | Sequence[float] | None = None,
        spike_reference: Real[ArrayLike, ""] | float | None = None,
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
        amounts = jnp.asarray(() if round_amounts is None else round_amounts, dtype=float)
        if amounts.ndim != 1:
            raise InputError(f"round_amounts must be a flat list; got the shape {amounts.shape}.")
        self.round_amounts = amounts if len(amounts) else None
        reference = None if spike_reference is None else jnp.asarray(spike_reference, dtype=float)
        if reference is not None and reference.ndim:
            raise InputError(f"spike_reference must be a number; got the shape {reference.shape}.")
        self.spike_reference = reference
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
    def _cut_cents(self) -> tuple[Any, Any]:
        """The cuts around the minimum, and those around the coming one."""
        return self._cuts, self._coming_cuts

    @property
    def _extent(self) -> "Extent | None":
        """None unless the design is padded."""
        return None

    @property
    def _spike(self) -> int:
        """The band that holds the minimum's bin; one past the last if that is the reference."""
        return sum(cut <= 0 for cut in self._cuts)

    @property
    def terms(self) -> dict[str, range]:
        """Where each kind of coefficient stands in the vector of all coefficients.

        Covariates run segment by segment, and band interactions column by column.
        """
        varying = 0 if self.spike_reference is None else min(self._spike + 1, len(self._cuts))
        sizes = {
            "baseline": self.grid.size,
            "covariates": sum(map(len, self.segment_columns)),
            "round_amounts": 0 if self.round_amounts is None else self.round_amounts.shape[-1],
            "wage_interactions": self.wage_interactions.shape[-1],
            "bands": len(self._cuts),
            "band_interactions": len(self._cuts) * self.band_interactions.shape[-1],
            "spike_slopes": varying,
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
        return self.terms["bands"][1 + self._spike :]

    def with_minimum(self, minimum_wage: Real[ArrayLike, " group"] | float) -> "Design":
        """The same groups under another nominal minimum, 0 for none, and with no change due."""
        minimum = by_group("minimum_wage", minimum_wage, self.groups)
        new = (minimum, jnp.zeros_like(minimum))
        return eqx.tree_at(lambda d: (d.minimum_wage, d.coming_minimum), self, new)


def usable_groups(design: Design) -> Bool[Array, " group"]:
    """Which groups have finite covariates, and minimums that the bins can place."""
    usable = jnp.isfinite(design.deflator) & (design.deflator > 0)
    for minimum in (design.minimum_wage, design.coming_minimum):
        cents = real_cents(design.grid, minimum, design.deflator)
        inside = (cents >= lowest_minimum(design.grid)) & (cents <= design.grid._cents[-1])
        usable &= (minimum == 0) | ((minimum > 0) & inside)
    for matrix in (design.covariates, design.wage_interactions, design.band_interactions):
        usable &= jnp.isfinite(matrix.sum(axis=1))
    if design.round_amounts is not None:
        usable &= jnp.isfinite(design.round_amounts).all()
    if design.spike_reference is not None:
        usable &= jnp.isfinite(jnp.log(design.spike_reference))
    return usable
