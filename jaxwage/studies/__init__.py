"""Ready-made Monte Carlo studies. Each function returns a `montecarlo.Study`."""

from collections.abc import Callable, Mapping

from jaxwage.montecarlo import Study
from jaxwage.studies._bootstrap_size import bootstrap_size
from jaxwage.studies._hazard_coverage import hazard_coverage
from jaxwage.studies._pooled_power import pooled_power
from jaxwage.studies._spillover_coverage import spillover_coverage
from jaxwage.studies._spillover_showdown import spillover_showdown
from jaxwage.studies._stability_size import stability_size

CATALOGUE: Mapping[str, Callable[..., Study]] = {
    "bootstrap-size": bootstrap_size,
    "spillover-coverage": spillover_coverage,
    "pooled-power": pooled_power,
    "stability-size": stability_size,
    "hazard-coverage": hazard_coverage,
    "spillover-showdown": spillover_showdown,
}
"""The studies by the names that `jaxwage study` knows them by."""

__all__ = [
    "bootstrap_size",
    "hazard_coverage",
    "pooled_power",
    "spillover_coverage",
    "spillover_showdown",
    "stability_size",
]
