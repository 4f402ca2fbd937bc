"""The command behind docs/defaults.md, in a small form."""

import warnings
from importlib import import_module
from pathlib import Path

import pytest
from scipy import stats

import jaxwage as jw
from benchmarks.default_tests.__main__ import FAMILIES
from benchmarks.default_tests.harness import Design, rates, simulate, table_rows

PAGE = (Path(__file__).parents[1] / "docs" / "defaults.md").read_text(encoding="utf-8")


def designs(family):
    return import_module(f"benchmarks.default_tests.{family}").DESIGNS


def test_rates_are_those_of_a_known_test():
    def exact(z, _):
        if z > 0:
            warnings.warn("doubtful", jw.JaxwageWarning, stacklevel=1)
        return {"z": 2 * stats.norm.sf(abs(z))}

    def too_small_errors(z, _):
        return {"z": 2 * stats.norm.sf(abs(2 * z))}

    design = Design("normal", lambda rng, on: rng.normal(2.8 * on), exact, too_small_errors)
    found = rates(simulate(design, 2_000))
    expected = {"size": 0.05, "warned": 0.5, "unwarned": 0.025, "power": 0.8, "former_size": 0.327}
    for name, rate in expected.items():
        assert found.at["z", name] == pytest.approx(
            rate, abs=3 * (rate * (1 - rate) / 1_000) ** 0.5
        )
    assert "**" not in table_rows(design, found, 2_000)[0]
    assert "**9.0 (0.6)**" in table_rows(design, found.assign(unwarned=0.09), 2_000)[0]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_first_design_of_each_family_runs(family):
    design = designs(family)[0]
    results = simulate(design, 4)
    assert results["p_value"].between(0, 1).all() and results["p_value"].nunique() > 1
    for test in results["test"].unique():
        assert f"| {test} | {design.name} | {design.samples:,} |" in PAGE


@pytest.mark.parametrize("family", FAMILIES)
def test_the_docs_leave_out_no_design(family):
    assert [each.name for each in designs(family) if f" | {each.name} | " not in PAGE] == []
