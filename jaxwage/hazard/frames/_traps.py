"""Top codes and codes for a missing wage, where they touch the bins."""

from collections.abc import Hashable, Mapping

import numpy as np

from jaxwage.frames.traps import find_top_mass


def top_mass_notes(
    wage: Hashable, numbers: Mapping[str, np.ndarray], weights: np.ndarray, top: float, remedy: str
) -> list[str]:
    """Warn of a mass at the highest wage. `top` is the last edge of the bins, in real terms.

    A top code above the bins is harmless, since those wages are censored anyway. A code for a
    missing wage is not: its rows stay in every risk set.
    """
    wages = numbers["wage"]
    mass = find_top_mass(wages, weights)
    if mass is None:
        return []
    rows = wages == mass.value
    codes = np.broadcast_to(numbers.get("top_code", np.inf), wages.shape)[rows]
    prices = np.broadcast_to(numbers.get("deflator", 1.0), wages.shape)[rows]
    if mass.stands_for_missing:
        matters = not np.isclose(codes, mass.value).all()
    else:
        matters = (np.isinf(codes) & (np.round(mass.value / prices, 2) <= top)).any()
    return [mass.warn(f"wage={wage!r}", f"It lies within the bins. {remedy}")] if matters else []
