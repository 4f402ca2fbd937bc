"""The fits of a pooled study, lined up in event time. Every table is read from these."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxwage import synth
from jaxwage.errors import check_limit
from jaxwage.frames.calls import key_from, raise_unless_ok, warn
from jaxwage.frames.omissions import some_of
from jaxwage.frames.panel import MOST_CELLS, Event
from jaxwage.programs.host import in_float64
from jaxwage.programs.running import run
from jaxwage.synth.frames._engine import (
    ControlSpecification,
    UnitFits,
    constant_predictors,
    fit_events,
)
from jaxwage.synth.frames._inference import mean_effects, pool, pool_shared
from jaxwage.synth.frames._rises import mean_rise

PAPER_INFERENCES = ("uniform", "discrete", "permutation", "mean")
INFERENCES = ("shared", *PAPER_INFERENCES)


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
    shared: bool = False
    """Whether the tables allow for shared donors, or take the ranks as independent."""
    mean_rises: bool = False
    """Whether a gap is divided by the mean rise over its own periods."""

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
        dates = self.covers(periods)
        rises = [[self._rise(*each)] for each in zip(self.events, dates, strict=True)]
        effects = mean_effects(self.actual, self.synthetic, np.array(rises), dates[:, None])
        return effects[self.effect]

    def _rise(self, event: Event, covered: np.ndarray) -> float:
        if not self.mean_rises or not len(after := self.periods[covered & (self.periods >= 0)]):
            return event.rise
        wage = self.design.panel.columns[self.minimum_wage]
        rise = mean_rise(wage, event, after, self.effect)
        # Where the minimum has fallen back, there is no rise of these periods to divide by.
        return rise if abs(rise) > 1e-6 else event.rise

    def mspe(self, *, after: bool) -> np.ndarray:
        """The mean squared gaps before or after the start."""
        dates = self.covers((self.periods >= 0) == after)[:, None]
        return np.where(dates, (self.actual - self.synthetic) ** 2, 0).sum(2) / dates.sum(2)

    def shared_test(
        self, effects: np.ndarray, mask: np.ndarray, *, weighted: bool = True
    ) -> synth.SharedDonorTest:
        """The test that allows for shared donors, of any values by event and unit."""
        treated = np.array([event.treated for event in self.events])
        return pool_shared(effects, treated, mask, weighted * self.weights, self.level)

    @cached_property
    def main_test(self) -> synth.SharedDonorTest:
        """That test of the elasticities after the start."""
        return self.shared_test(self.effects, self.donors)

    def summary(self, effects: np.ndarray, mask: np.ndarray) -> dict[str, float]:
        """A row of a table: the pooled effect of the events that keep a donor in `mask`."""
        own, kept = self.own(effects), mask.any(1)
        if not kept.any():
            return {"events": 0}
        shared = self.shared
        pooled = self.shared_test(effects, mask) if shared else pool(own, effects, mask, self.level)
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
        """The pooled effect by one of `INFERENCES`."""
        if inference == "shared":
            return self.main_test
        if inference == "uniform":
            return pool(self.own(self.effects), self.effects, self.donors, self.level)
        effects = self._every_effect if inference == "permutation" else self.effects
        units = self.participants
        result = run(
            synth.randomization_test,
            key_from(seed),
            effects[:, units],
            np.searchsorted(units, [event.treated for event in self.events]),
            donor_mask=self.donors[:, units],
            inference=inference,
            draws=draws,
            level=self.level,
            heavy=True,
        )
        raise_unless_ok(result, f"inference={inference!r}")
        return result

    def take(self, rows: np.ndarray) -> "PooledFits":
        """Some of the events."""
        arrays = {name: getattr(self, name)[rows] for name in ("actual", "synthetic", "weights")}
        return replace(self, events=[self.events[row] for row in rows], **arrays)

    @property
    def participants(self) -> np.ndarray:
        """The units that are treated or donors in some event."""
        return np.unique(np.concatenate([event.units for event in self.events]))

    @cached_property
    def _every_effect(self) -> np.ndarray:
        """Adds, for each event, the units that take part only in others, fitted from its donors."""
        others = [np.setdiff1d(self.participants, event.units) for event in self.events]
        gaps = [self._with_gaps(*each) for each in zip(self.events, others, strict=True)]
        rest = [np.setdiff1d(*each) for each in zip(others, gaps, strict=True)]
        rows = [row for row, units in enumerate(rest) if len(units)]
        whole = replace(self, actual=self.actual.copy(), synthetic=self.synthetic.copy())
        if rows:
            fits = fit_events(self.design, [self.events[r] for r in rows], [rest[r] for r in rows])
            for row, fit in zip(rows, fits, strict=True):
                _place(whole, row, rest[row], fit)
        effects, rng = whole.effects, np.random.default_rng(self.design.seed)
        for row, (event, units) in enumerate(zip(self.events, gaps, strict=True)):
            effects[row, units] = rng.choice(np.sort(effects[row, event.donors]), len(units))
        return effects

    def stand_in_notes(self) -> list[str]:
        """Warn of the units that the permutation cannot fit in every window."""
        everyone = self.participants
        units = np.unique(np.concatenate([self._with_gaps(e, everyone) for e in self.events]))
        names = some_of(self.design.panel.units[units])
        message = f"In the permutation, a random placebo stands in where these have gaps: {names}."
        return [warn(message)] if len(units) else []

    def _with_gaps(self, event: Event, units: np.ndarray) -> np.ndarray:
        """Those of `units` that cannot be fitted in the event's window."""
        panel = self.design.panel
        gaps = np.asarray(np.isnan(panel.columns[self.design.outcome][event.window]).any(0))
        for _, lacking in self.design.recipe.lacking(panel, event):
            gaps |= lacking
        return units[gaps[units]]


def run_study(
    design: ControlSpecification,
    events: list[Event],
    minimum_wage: Hashable | None,
    effect: str,
    level: float,
    *,
    shared: bool,
    mean_rises: bool,
) -> tuple[PooledFits, list[str]]:
    """Fit every treated unit and placebo; return the study and notes on it."""
    periods = np.arange(-max(e.pre for e in events), max(e.post for e in events))
    if len(events) * len(design.panel.units) * len(periods) > MOST_CELLS:
        panel, events = design.panel.of_events(events)
        design = replace(design, panel=panel)
    shape = len(events), len(design.panel.units), len(periods)
    remedy = "Use fewer events or units, or shorter windows."
    check_limit("values (events by units by periods)", int(np.prod(shape)), MOST_CELLS, remedy)
    fits = fit_events(design, events, [event.units for event in events])
    blanks = np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape[:2], np.nan)
    study = PooledFits(
        design, events, minimum_wage, effect, level, periods, *blanks, shared, mean_rises
    )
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
