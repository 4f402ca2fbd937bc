"""Several specifications side by side."""

from collections.abc import Hashable, Mapping, Sequence

from jaxwage.errors import InputError
from jaxwage.hazard.frames._comparison import HazardComparison
from jaxwage.hazard.frames._result import WageHazard


def compare_wage_hazards(
    models: Mapping[Hashable, WageHazard] | Sequence[WageHazard],
) -> HazardComparison:
    """A table with a column for each fit, as in Tables 1 to 3 of Brochu et al.

    Args:
        models: Reports of `fit_wage_hazard`, in a list or by their headings.
    """
    if isinstance(models, list | tuple):
        models = {f"({number})": model for number, model in enumerate(models, start=1)}
    fits = list(models.values()) if isinstance(models, Mapping) else []
    if not fits or not all(isinstance(model, WageHazard) for model in fits):
        raise InputError("models must be a list or a dict of reports from fit_wage_hazard.")
    notes = ["Standard errors in parentheses; a blank is a term left out or without an estimate."]
    named = dict(zip(map(str, models), fits, strict=True))
    return HazardComparison("Effects of the minimum wage on the wage hazard", notes, named)
