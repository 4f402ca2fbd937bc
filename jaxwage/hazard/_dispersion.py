r"""Whether sets of groups depart from a fit together, as independent workers would not.

Let $d$ mark the cells of one band in one set, with the score $U = d's$ and its variance $V$ among
independent workers. Pearson's statistic is $\sum U^2 / V$ over the bands and sets. The fit takes
the share

$$h = d'WX (X'WX)^{-1} X'Wd \,/\, d'Wd$$

out of each variance, so the statistic has the mean $\sum (1 - h)$, its degrees of freedom.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxwage.hazard._cells import group_elements
from jaxwage.hazard._counts import Counts
from jaxwage.hazard._design import Design
from jaxwage.hazard._fit import Fit, likelihood_of
from jaxwage.hazard._spike import Residuals
from jaxwage.numerics.batching import map_rows

MOST_SETS = 64
_LEAST_EVENTS = 5


@eqx.filter_jit
def dispersion(
    design: Design, counts: Counts, fitted: Fit, residuals: Residuals, sets: Int[Array, " group"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The statistic and its degrees of freedom, without the spike, which has its own test."""
    optimum = fitted._optimum
    likelihood = likelihood_of(design, counts, optimum.weights)

    def of_band(band: Array) -> Array:
        term = design.terms["bands"].start + band
        column = jnp.zeros(design.size).at[term].set(1)
        products = likelihood.cluster_information(optimum.parameters, column, sets, MOST_SETS)
        information, explained = products[:, term], ((products @ optimum.factor) ** 2).sum(axis=1)
        score, variance = (
            jax.ops.segment_sum(part[band], sets, MOST_SETS)
            for part in (residuals.scores, residuals.variances)
        )
        used = (information**2 > _LEAST_EVENTS * variance) & (band != design._spike)
        terms = jnp.stack([score**2 / variance, 1 - explained / information])
        return jnp.where(used[None], terms, 0).sum(axis=1)

    bands, elements = jnp.arange(len(design._cuts)), design.groups * group_elements(design)
    statistic, freedom = map_rows(of_band, bands, elements=elements).sum(axis=0)
    return statistic, freedom
