"""Intervals and bands cover at their nominal rate. With 600 surveys a rate's error is 0.009."""

import pytest

from tests.quantiles import designs


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("design", "inference"),
    [
        (designs.shared_period, "bootstrap"),
        (designs.weighted, "hall_sheather"),
        (designs.same_people, "kernel"),
        (designs.heaped, "hall_sheather"),
    ],
)
def test_coverage(design, inference):
    each, band = designs.coverage(design, inference, surveys=600, rows=1500)
    assert each.mean() == pytest.approx(0.95, abs=0.02)
    assert each == pytest.approx(0.95, abs=0.035)
    assert band == pytest.approx(0.95, abs=0.035)
