"""Warnings where the fits show that a rank among placebos is not to be trusted."""

from collections import Counter
from collections.abc import Hashable

import numpy as np

from jaxwage.frames.calls import warn
from jaxwage.synth.frames._study import PooledFits
from jaxwage.synth.frames._tables import uniform_size

_MOST_INFLATION = 1.25  # at which a 5% test rejects 8%
_MOST_EXACT = 0.1  # of the events
_RARE, _BIASED = 0.002, 0.01  # p-values that clean data seldom reach
_WORSE_FIT = 2.5  # times the median placebo's mean squared gap
_ONE_LAW, _NEIGHBOURS_Z = 5, 4
_EXACT = (
    "Many weights then fit equally well, and those of least norm were taken. Checks that rest on "
    "the fit before the start say nothing. Use a longer window before it, or fewer donors."
)
_REGIONAL = (
    "The treated units moved together before the first event, more than other sets of units did, "
    "as states of one region do. The tests take their shocks as independent, and so reject too "
    "often. Choose `donors` from the same regions."
)
_SETS = 999


def ignored_sharing(study: PooledFits, subject: str, inflation: float | None = None) -> list[str]:
    """Warn if a test of independent ranks would reject too often."""
    inflation = inflation or float(study.main_test.variance_inflation)
    if inflation <= _MOST_INFLATION:
        return []
    return [
        warn(
            f"{subject} takes the events as independent, but they share donors. Its "
            f"{100 * (1 - study.level):.3g}% test would reject about "
            f"{100 * uniform_size(study, inflation):.0f}% of true nulls. Use inference='shared'."
        )
    ]


def of_fits(study: PooledFits) -> list[str]:
    """Warn of exact fits, and of treated units that were unlike their placebos before the start."""
    errors = study.mspe(after=False)
    if (exact := study.own(errors) == 0).mean() > _MOST_EXACT:
        counts = f"{exact.sum():,} of {len(exact):,} events"
        return [warn(f"The donors fit {counts} exactly before the start. {_EXACT}")]
    notes, main = [], study.main_test
    # Controls that lean on the same few donors are a cause of bias, and must not excuse it.
    bias = study.shared_test(study.pre_effects, study.donors, weighted=False)
    # A bias of an eighth of the interval's width takes a 5% test to 8%.
    if bias.p_value < _BIASED and abs(bias.estimate) > (main.conf_high - main.conf_low) / 8:
        notes.append(
            f"The treated units differ from their controls before the start, by a pooled effect of "
            f"{bias.estimate:.3g}, which can pass for an effect after it. See pre_treatment() and "
            "trim_events(), or choose `donors` whose outcomes lie around the treated units'."
        )
    fit = study.shared_test(errors, study.donors)
    if fit.p_value < _RARE and fit.mean_rank > 2 / 3:
        notes.append(
            f"The treated units fit worse before the start than {100 * fit.mean_rank:.0f}% of "
            "their placebos, so their ranks are extreme more often than the test assumes. Choose "
            "`donors` that are as noisy, or see trim_events()."
        )
    return [warn(note) for note in notes]


def of_one_fit(name: Hashable, errors: np.ndarray) -> list[str]:
    """The same for one unit, whose mean squared gap is the first of `errors`."""
    own, placebos = errors[0], errors[1:]
    if own == 0:
        return [warn(f"The donors fit {name} exactly before the start. {_EXACT}")]
    if len(placebos) < 19 or own <= max(placebos.max(), _WORSE_FIT * np.median(placebos)):
        return []
    return [
        warn(
            f"{name} fits worse before the start than every placebo, so a large gap after it is no "
            "sign of an effect. Read the p-value of mspe_ratio, which allows for the fit."
        )
    ]


def clustered_units(study: PooledFits) -> list[str]:
    """Warn of signs that the units lie in groups with common shocks, as counties do in states."""
    if (count := _most_under_one_law(study)) >= _ONE_LAW:
        sign = f"{count:,} treated units have the same minimum on every date"
    elif _neighbours_move_together(study):
        sign = "Units with neighbouring labels move together before the first event"
    elif _treated_move_together(study):
        return [warn(_REGIONAL)]
    else:
        return []
    return [
        warn(
            f"{sign}, as counties of one state do. Every test here takes the units' shocks as "
            "independent, and rejects too often if groups share them. Aggregate the panel to the "
            "level at which the policy is set."
        )
    ]


def _most_under_one_law(study: PooledFits) -> int:
    if study.minimum_wage is None:
        return 0
    wage = study.design.panel.columns[study.minimum_wage]
    paths = Counter(wage[:, unit].tobytes() for unit in {event.treated for event in study.events})
    return max(paths.values())


def _neighbours_move_together(study: PooledFits) -> bool:
    """Moran's test along the sorted labels, since county codes and names sort by their state.

    With r_uv the correlation of two units' changes, less each date's mean, it compares the mean of
    r over the N - 1 neighbours with its mean and spread over all pairs.
    """
    first = min(event.start for event in study.events)
    outcomes = study.design.panel.columns[study.design.outcome][:first, study.participants]
    changes = np.diff(outcomes[:, ~np.isnan(outcomes).any(0)], axis=0)
    if (units := changes.shape[1]) < 20 or len(changes) < 2:
        return False
    changes -= changes.mean(1, keepdims=True)
    lengths = np.linalg.norm(changes, axis=0)
    scaled = changes / np.where(lengths > 0, lengths, 1)
    own, pairs = np.count_nonzero(lengths), units * (units - 1)
    mean = ((scaled.sum(1) ** 2).sum() - own) / pairs
    variance = (((scaled @ scaled.T) ** 2).sum() - own) / pairs - mean**2
    excess = (scaled[:, 1:] * scaled[:, :-1]).sum(0).mean() - mean
    return bool(excess > _NEIGHBOURS_Z * np.sqrt(max(variance, 1e-12) / (units - 1)))


def _treated_move_together(study: PooledFits) -> bool:
    """Whether the treated units' mean path varies more than that of nearly all sets of as many.

    The paths are taken less the units' and the dates' means, and scaled to a length of one.
    """
    first, units = min(event.start for event in study.events), study.participants
    paths = study.design.panel.columns[study.design.outcome][:first, units]
    complete = ~np.isnan(paths).any(0)
    treated = np.isin(units, [event.treated for event in study.events])[complete]
    if min(treated.sum(), (~treated).sum()) < 3 or first < 3:
        return False
    paths = paths[:, complete] - paths[:, complete].mean(0)
    paths -= paths.mean(1, keepdims=True)
    paths /= np.maximum(np.linalg.norm(paths, axis=0), 1e-300)
    # The order of the units must not matter, and their paths' first values fix one.
    order = np.argsort(paths[0], kind="stable")
    sets = np.random.default_rng(0).permuted(np.tile(np.sort(treated), (_SETS, 1)), axis=1)
    drawn, own = ((sets @ paths[:, order].T) ** 2).sum(1), ((paths @ treated) ** 2).sum()
    # Weaker evidence is worth a warning where an effect was found.
    level = _BIASED * (2 if study.main_test.p_value <= 1 - study.level else 1)
    return bool((drawn >= own * (1 - 1e-9)).mean() < level)
