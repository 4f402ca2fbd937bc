"""Another subsample, window, set of donors, bins or covariates needs no new program."""

import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from tests.programs.watching import watched
from tests.release.calls import caveats_ignored

RNG = np.random.default_rng(0)
SIZES = {"state": 12, "year": 2, "educ": 3, "female": 2}
WORKERS = pd.DataFrame({name: RNG.integers(size, size=4_000) for name, size in SIZES.items()})
WORKERS["wage"], WORKERS["mw"] = (
    RNG.lognormal(2.4, 0.4, 4_000),
    7 + WORKERS.eval("state * year / 4"),
)
PANEL = (
    pd.DataFrame(RNG.normal(10, 1, (30, 25))).stack().rename_axis(["t", "u"]).reset_index(name="y")
)
SERIES = pd.DataFrame(RNG.normal(size=(110, 2)).cumsum(axis=0) + RNG.normal(size=(110, 2)))


def inequality(workers):
    return jw.measure_inequality(workers, "wage", draws=39)


def spillovers(workers):
    return jw.estimate_spillovers(workers, "wage", time="year", before=0, after=1)


def control(start, donors):
    event = {"treated": 0, "start": start, "donors": range(1, donors)}
    return jw.fit_synthetic_control(PANEL, "y", unit="u", time="t", **event)


def hazard(workers, covariates, **options):
    model = {"minimum_wage": "mw", "covariates": covariates, "cluster": "state"}
    return jw.fit_wage_hazard(workers, "wage", **model, **options).joint_test()


QUESTIONS = {
    "inequality": (inequality, [WORKERS], [WORKERS[:900]]),
    "spillovers": (spillovers, [WORKERS], [WORKERS[:1_500]]),
    "synthetic control": (control, [20, 25], [11, 14]),
    "trend": (lambda y: jw.fit_trend(y, trend="level"), [SERIES[0]], [SERIES[1][60:]]),
    "stability": (lambda y: jw.check_stability(y, draws=39), [SERIES[0]], [SERIES[1][60:]]),
    "hazard": (hazard, [WORKERS, "C(year)"], [WORKERS.query("state > 1"), "C(educ) + female"]),
    "bins": (
        lambda bins: hazard(WORKERS, "C(year)", bins=bins, segments=bins[[20, 30]]),
        [np.arange(6, 14, 0.1)],
        [np.arange(6, 16, 0.125)],
    ),
}


@pytest.mark.parametrize(("ask", "first", "second"), QUESTIONS.values(), ids=QUESTIONS)
def test_the_next_question_compiles_nothing(ask, first, second):
    with caveats_ignored():
        answer = ask(*first)
        with watched() as counts:
            other = ask(*second)
    assert not counts and repr(other) != repr(answer)
