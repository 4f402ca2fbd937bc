"""One event from its panel: the synthetic control of the treated unit and of every donor."""

from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxwage.errors import check_choice, check_limit
from jaxwage.numerics.batching import map_chunks
from jaxwage.numerics.checks import as_float, check_shape, require_float64
from jaxwage.numerics.status import Result, Status, first_failure, nan_unless
from jaxwage.synth import _inputs
from jaxwage.synth._batch import simplex_elements
from jaxwage.synth._randomization import as_positions
from jaxwage.synth._ranks import EFFECTS, elasticities
from jaxwage.synth._simplex import REMEDIES, simplex_weights

_MOST_UNITS, _ELEMENTS = 5_000, 2**22


class EventFit(Result):
    """The result of `fit_event`. Units that are neither treated nor donors hold zeros.

    Attributes:
        elasticity: The treated unit's.
        elasticities: Every unit's. With `donor_mask`, these are the placebos.
        donor_mask: The donors, which never include the treated unit.
        weights: A row of donor weights for each unit.
        synthetic: Each unit's synthetic outcome within the window, and zero outside it.
        pre_mspe: Each unit's mean squared gap before the start.
    """

    elasticity: Float[Array, ""]
    elasticities: Float[Array, " unit"]
    donor_mask: Bool[Array, " unit"]
    weights: Float[Array, "unit unit"]
    synthetic: Float[Array, "time unit"]
    pre_mspe: Float[Array, " unit"]
    remedies: ClassVar[Mapping[Status, str]] = {
        **REMEDIES,
        Status.INVALID_INPUT: "The window holds a NaN, lacks dates before or after the start, or "
        "has fewer than two donors; or the treated unit is out of range. Check the masks.",
        Status.DEGENERATE: "An elasticity divides by zero. Give a rise other than zero, and "
        'effect="difference" for an outcome that can average zero.',
    }


def fit_event(
    outcomes: Float[ArrayLike, "time unit"],
    treated: Int[ArrayLike, ""],
    *,
    pre_mask: Bool[ArrayLike, " time"],
    post_mask: Bool[ArrayLike, " time"],
    donor_mask: Bool[ArrayLike, " unit"] | None = None,
    rise: Float[ArrayLike, ""] = 1.0,
    effect: str = "relative",
) -> EventFit:
    """Fit the outcome of the treated unit, and of each donor from the other donors.

    `vmap` it over events, and hand `elasticity`, `elasticities` and `donor_mask` to
    `placebo_ranks` or `hodges_lehmann`.

    Args:
        outcomes: The panel. Values outside the window, or of other units, may be NaN.
        treated: The column of the treated unit.
        pre_mask: The dates to fit.
        post_mask: The dates over which the effect is averaged.
        donor_mask: The donors; by default all other units.
        rise: The size of the treatment, as in `elasticities`.
        effect: `"relative"` or `"difference"`, as in `elasticities`.
    """
    require_float64("fit_event")
    check_choice("effect", effect, EFFECTS)
    panel = _inputs.as_matrix("outcomes", outcomes, ("time", "unit"))
    dates, units = panel.shape
    check_limit("units", units, _MOST_UNITS)
    size = as_float("rise", rise)
    check_shape("rise", size, ())
    return _fit(
        panel,
        as_positions("treated", treated, ()),
        _inputs.as_mask("pre_mask", pre_mask, (dates,)),
        _inputs.as_mask("post_mask", post_mask, (dates,)),
        _inputs.as_mask("donor_mask", donor_mask, (units,)),
        size,
        effect,
    )


@partial(jax.jit, static_argnums=6)
def _fit(
    panel: Array, treated: Array, pre: Array, post: Array, donors: Array, rise: Array, effect: str
) -> EventFit:
    units = jnp.arange(panel.shape[1])
    donors &= units != treated
    fitted = donors | (units == treated)
    panel = jnp.where((pre | post)[:, None] & fitted[None], panel, 0).astype(float)

    def fit_unit(unit: Array) -> tuple[Array, Array, Array]:
        pool = donors & (units != unit) & fitted[unit]
        fit = simplex_weights(panel, panel[:, unit], donor_mask=pool, row_mask=pre)
        return jax.tree.map(
            lambda leaf: jnp.where(fitted[unit], leaf, 0), (fit.weights, fit.loss, fit.status)
        )

    weights, loss, codes = map_chunks(
        fit_unit,
        units,
        chunk=_ELEMENTS // panel.size,
        elements=2 * simplex_elements(*panel.T.shape),
    )
    synthetic = panel @ weights.T
    # Units left out are compared with themselves, so that no 0 / 0 enters a derivative.
    actual, control = (jnp.where(fitted[None], each, 1).T for each in (panel, synthetic))
    effects = elasticities(actual, control, rise, time_mask=post, effect=effect)
    valid = jnp.isfinite(panel).all() & post.any() & (units == treated).any() & jnp.isfinite(rise)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (codes.any(), codes.max()),
        (~jnp.isfinite(effects).all(), Status.DEGENERATE),
    )
    result = EventFit(status, effects[treated], effects, donors, weights, synthetic, loss)
    return nan_unless(result.ok, result)
