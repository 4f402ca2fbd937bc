"""The fits of a pooled study, lined up in event time. Every table is read from these."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxwage import synth
from jaxwage.errors import InputError, check_limit
from jaxwage.frames.calls import key_from, raise_unless_ok
from jaxwage.frames.panel import MOST_CELLS, Event
from jaxwage.programs.host import in_float64, to_numpy
from jaxwage.synth.frames._engine import (
    ControlSpecification,
    UnitFits,
    constant_predictors,
    fit_events,
)
from jaxwage.synth.frames._inference import mean_effects, pool

INFERENCES = ("uniform", "discrete", "permutation", "mean")


@dataclass(frozen=True, eq=False)
class PooledFits:
    """The actual and synthetic outcomes of every treated unit and placebo.

    Arrays are events by units (by periods), with NaN for what an event does not fit.
    """

    design: ControlSpecification
    events: Sequence[Event]
    minimum_wage: Hashable | None
    effect: str
    level: float
    periods: np.ndarray
    """Counted from the start, which is 0."""
    actual: np.ndarray
    synthetic: np.ndarray
    weights: np.ndarray
    """The treated units' donor weights."""

    @property
    def donors(self) -> np.ndarray:
        """Which units are each event's donors."""
        return ~np.isnan(self.weights)

    @cached_property
    def effects(self) -> np.ndarray:
        """The elasticities after the start."""
        return self.effects_over(self.periods >= 0)

    @cached_property
    def pre_effects(self) -> np.ndarray:
        """The elasticities before it, which measure bias."""
        return self.effects_over(self.periods < 0)

    def own(self, values: np.ndarray) -> np.ndarray:
        """The treated units' entries."""
        return values[np.arange(len(values)), [event.treated for event in self.events]]

    def covers(self, periods: np.ndarray) -> np.ndarray:
        """Which of the chosen periods lie in each event's window."""
        return periods & ~np.isnan(self.own(self.actual))

    def effects_over(self, periods: np.ndarray) -> np.ndarray:
        """The elasticities over the chosen periods, as far as each window reaches."""
        rises = np.array([[event.rise] for event in self.events])
        dates = self.covers(periods)[:, None]
        return mean_effects(self.actual, self.synthetic, rises, dates, self.effect)

    def mspe(self, *, after: bool) -> np.ndarray:
        """The mean squared gaps before or after the start."""
        dates = self.covers((self.periods >= 0) == after)[:, None]
        return np.where(dates, (self.actual - self.synthetic) ** 2, 0).sum(2) / dates.sum(2)

    def summary(self, effects: np.ndarray, mask: np.ndarray) -> dict[str, float]:
        """A row of a table: the pooled effect of the events that keep a donor in `mask`."""
        own, kept = self.own(effects), mask.any(1)
        if not kept.any():
            return {"events": 0}
        pooled = pool(own, effects, mask, self.level)
        return {
            "events": int(kept.sum()),
            "mean": own[kept].mean(),
            "median": float(np.median(own[kept])),
            "mean_rank": float(pooled.mean_rank),
            "hodges_lehmann": float(pooled.estimate),
            "p_value": float(pooled.p_value),
            "conf_low": float(pooled.conf_low),
            "conf_high": float(pooled.conf_high),
        }

    @in_float64
    def infer(self, inference: str, draws: int, seed: int) -> synth.PooledEffect:
        """The pooled effect by one of the paper's four methods."""
        if inference == "uniform":
            return pool(self.own(self.effects), self.effects, self.donors, self.level)
        effects = self._every_effect if inference == "permutation" else self.effects
        units = self._participants
        result = synth.randomization_test(
            key_from(seed),
            effects[:, units],
            np.searchsorted(units, [event.treated for event in self.events]),
            donor_mask=self.donors[:, units],
            inference=inference,
            draws=draws,
            level=self.level,
        )
        raise_unless_ok(result, f"inference={inference!r}")
        return to_numpy(result)

    def take(self, rows: np.ndarray) -> "PooledFits":
        """Some of the events."""
        arrays = {name: getattr(self, name)[rows] for name in ("actual", "synthetic", "weights")}
        return replace(self, events=[self.events[row] for row in rows], **arrays)

    @property
    def _participants(self) -> np.ndarray:
        return np.unique(np.concatenate([event.units for event in self.events]))

    @cached_property
    def _every_effect(self) -> np.ndarray:
        """Adds, for each event, the units that take part only in others, fitted from its donors."""
        rest = [np.setdiff1d(self._participants, event.units) for event in self.events]
        rows = [row for row, units in enumerate(rest) if len(units)]
        whole = replace(self, actual=self.actual.copy(), synthetic=self.synthetic.copy())
        if rows:
            fits = fit_events(self.design, [self.events[r] for r in rows], [rest[r] for r in rows])
            for row, fit in zip(rows, fits, strict=True):
                _place(whole, row, rest[row], fit)
        return whole.effects


def run_study(
    design: ControlSpecification,
    events: list[Event],
    minimum_wage: Hashable | None,
    effect: str,
    level: float,
) -> tuple[PooledFits, list[str]]:
    """Fit every treated unit and placebo; return the study and notes on it."""
    periods = np.arange(-max(e.pre for e in events), max(e.post for e in events))
    shape = len(events), len(design.panel.units), len(periods)
    remedy = "Use fewer events or units, or shorter windows."
    check_limit("values (events by units by periods)", int(np.prod(shape)), MOST_CELLS, remedy)
    for event in events if effect == "relative" else ():
        _check_positive(design, event)
    fits = fit_events(design, events, [event.units for event in events])
    blanks = np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape[:2], np.nan)
    study = PooledFits(design, events, minimum_wage, effect, level, periods, *blanks)
    for row, (event, fit) in enumerate(zip(events, fits, strict=True)):
        _place(study, row, event.units, fit)
        study.weights[row, event.donors] = fit.first.weights[: len(event.donors)]
    return study, constant_predictors(events, fits)


def _place(study: PooledFits, row: int, units: np.ndarray, fits: UnitFits) -> None:
    event, design = study.events[row], study.design
    first = -event.pre - study.periods[0]
    span = slice(first, first + event.pre + event.post)
    study.actual[row, units, span] = design.panel.columns[design.outcome][event.window, units].T
    study.synthetic[row, units, span] = fits.synthetic[event.window].T


def _check_positive(design: ControlSpecification, event: Event) -> None:
    """A gap as a share of a mean near zero, or below it, would mean nothing."""
    panel = design.panel
    for dates in (event.before, event.after):
        means = panel.columns[design.outcome][dates, event.donors].mean(0)
        if (means <= 0).any():
            at = int(np.argmax(means <= 0))
            raise InputError(
                f"{design.outcome!r} averages {means[at]:.3g} for {panel.units[event.donors[at]]} "
                f"from {panel.dates[dates][0]} to {panel.dates[dates][-1]}, and an elasticity "
                'needs a positive outcome. Use effect="difference".'
            )
