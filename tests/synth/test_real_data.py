"""Published and best known figures on the public files."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage import synth
from tests.synth import oracle
from tests.synth.panels import KEYS

# Table 1 of Dube and Zipperer: the state, the start, and the quarters before and after.
TABLE_1 = """
AK 2003q1 16 12, CA 1988q3 28 6, CA 2001q1 8 12, CT 1987q1 20 12, FL 2005q2 28 8, HI 1988q1 24 8,
HI 2002q1 16 12, HI 2006q1 8 6, IL 2004q1 20 12, MA 1986q3 20 12, MA 2000q1 8 12, ME 1985q1 12 12,
ME 2002q1 12 12, MN 1988q1 24 8, MN 2005q3 28 8, NH 1987q1 20 12, NJ 2005q4 28 6, NY 2005q1 24 10,
OR 2003q1 12 12, PA 1989q1 28 4, RI 1986q3 20 12, RI 2004q1 12 12, VT 1986q3 20 12, VT 1995q1 12 6,
VT 2004q1 8 12, WA 1989q1 28 4, WA 1994q1 8 10, WI 2005q2 28 8, WV 2006q3 32 4"""
EVENTS = pd.DataFrame(map(str.split, TABLE_1.split(",")), columns=["unit", "start", "pre", "post"])

# The placebos' least losses from Alabama to Wyoming, in searches 20 and 25 times the default.
# Minnesota's lies in a narrow cell, beside a wide one that is 1.3% worse.
LONG_SEARCH = """
3.91368 4.19984 17.5291 8.78473 33.0278 1.41078 5.31378 3.44721 14.1993 7.76021 14.9775 416.776
1.96186 9.4462 15.1149 3.90297 1.08502 5.28598 3.99412 49.4174 3436.6 4.1768 81.3897 8.03163
1.95484 4.65043 2.80543 62.9283 1.96618 4.29915 5.17938 4.00265 593.764 13.9279 2.52907 8.07388
2.5557 82.5116"""


@pytest.fixture(scope="module")
def history(data_dir):
    minimum = pd.read_csv(data_dir / "minwage_state_quarter.csv.gz")
    return minimum.query("1979 <= year <= 2013 and state != 'DC'")


def test_the_papers_events(history):
    found = jw.find_events(history, **KEYS, minimum_wage="mw_mean")
    starts = EVENTS.start.str.upper().where(EVENTS.unit != "CT", "1987Q4")
    assert found.unit.tolist() == EVENTS.unit.tolist()
    assert found.start.astype(str).tolist() == starts.tolist()


def test_pooled_teen_employment(data_dir, history):
    teens = pd.read_csv(data_dir / "teen_state_quarter_1979_2019.csv.gz").merge(history)
    papers = {"events": EVENTS, "rise": "highest", "inference": "uniform"}
    study = jw.pool_synthetic_controls(teens, "epop", **KEYS, minimum_wage="mw_mean", **papers)
    tidy = study.tidy().set_index("term")
    ours = [*tidy.estimate.drop("median"), *tidy.loc["hodges_lehmann", ["conf_low", "conf_high"]]]
    # From an independent implementation on SciPy.
    np.testing.assert_allclose(ours, [-0.026, 0.498, -0.003, -0.156, 0.125], atol=5e-4)
    assert len(study.placebos) == 954


@pytest.mark.optimized
def test_proposition_99(data_dir):
    means = [(name, 1980, 1988) for name in ("lnincome", "retprice", "age15to24")]
    means += [("beer", 1984, 1988), *(("cigsale", year, year) for year in (1975, 1980, 1988))]
    panel = pd.read_csv(data_dir / "synth_prop99.csv")
    options = {"unit": "state", "time": "year", "treated": "California", "start": 1989}
    fit = jw.fit_synthetic_control(panel, "cigsale", **options, predictors=means)
    np.testing.assert_allclose([fit.pre_mspe, fit.lower_bound], [3.0766636, 2.7436616], rtol=1e-6)
    weights = fit.weights[["Utah", "Nevada", "Montana", "Colorado", "Connecticut"]]
    np.testing.assert_allclose(weights, [0.33507, 0.23561, 0.20189, 0.15953, 0.0679], atol=2e-5)
    best = np.array(LONG_SEARCH.split(), float)
    np.testing.assert_allclose(fit.placebos.pre_mspe, best, rtol=0.01)


def test_thirty_predictors(data_dir):
    from benchmarks.synth import teens

    x, y = teens()
    fit = synth.nested_weights(jax.random.key(0), x[:, 1:], x[:, 0], y[:, 1:], y[:, 0])
    assert x.shape == (30, 37)
    assert fit.loss < 4.04434e-4  # mlsynth's
    weights = oracle.inner(x[:, 1:], x[:, 0], np.asarray(fit.predictor_weights))
    np.testing.assert_allclose(fit.weights, weights, atol=1e-6)
