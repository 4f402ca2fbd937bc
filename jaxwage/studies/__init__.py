"""Ready-made Monte Carlo studies. Each function returns a `montecarlo.Study`."""

from collections.abc import Callable, Mapping

from jaxwage.montecarlo import Study
from jaxwage.studies._bootstrap_size import bootstrap_size

CATALOGUE: Mapping[str, Callable[..., Study]] = {
    "bootstrap-size": bootstrap_size,
}
"""The studies by the names that `jaxwage study` knows them by."""

__all__ = ["CATALOGUE", "bootstrap_size"]
