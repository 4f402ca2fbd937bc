"""A fit in the shared, padded shapes is that of the design itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxwage as jw
from jaxwage.hazard.frames import _counting
from tests.release.calls import caveats_ignored

RNG = np.random.default_rng(0)
SIZES = {"region": 11, "year": 4, "age": 7}
WORKERS = pd.DataFrame({name: RNG.integers(size, size=30_000) for name, size in SIZES.items()})
WORKERS["mw"] = RNG.integers(28, 36, (11, 4))[WORKERS["region"], WORKERS["year"]] / 4
WORKERS["cpi"], WORKERS["weight"] = 1.03 ** WORKERS["year"], RNG.uniform(1, 2, 30_000)
WORKERS["wage"] = np.ceil(4 * RNG.lognormal(2.3 + 0.02 * WORKERS["age"], 0.3)) / 4
MODEL = {"minimum_wage": "mw", "covariates": "age + C(year)", "deflator": "cpi", "top_code": 13}
MODEL |= {"bins": np.arange(6, 12.1, 0.5), "segments": [10], "bands": [0, 0.5, 1.5], "heaping": 1}
MODEL |= {"weights": "weight", "cluster": "region", "spike": "varying", "draws": 99}


def test_groups_in_several_chunks_with_heaps_and_the_score_bootstrap(monkeypatch):
    with caveats_ignored():
        padded = jw.fit_wage_hazard(WORKERS, "wage", **MODEL)
        monkeypatch.setattr(_counting, "BINS", 0)
        monkeypatch.setattr(_counting, "_MOST_ROWS", 2**14)
        plain = jw.fit_wage_hazard(WORKERS, "wage", **MODEL)
    assert "308 groups" in padded.notes[1] and padded.notes == plain.notes
    pd.testing.assert_frame_equal(padded.estimates, plain.estimates, rtol=1e-6, atol=1e-9)
    assert_allclose(padded.covariance, plain.covariance, rtol=1e-5, atol=1e-10)
    assert padded.log_likelihood == pytest.approx(plain.log_likelihood, rel=1e-12)
    assert padded.spike_test()[:2] == pytest.approx(plain.spike_test()[:2], rel=1e-5)
    assert padded.joint_test()[:2] == pytest.approx(plain.joint_test()[:2], rel=1e-5)
