"""The DataFrame functions give the numbers of the array functions, for the same seed."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxwage as jw
from jaxwage import inequality
from jaxwage.numerics.padding import pad_to, padded_size

# These samples are small, which test_caveats.py shows to be warned of.
pytestmark = pytest.mark.filterwarnings("ignore:.*may cover too seldom:jaxwage.JaxwageWarning")

SEED = 3
THEIL = inequality.Theil()


def in_drawing_order(data, *columns):
    """The DataFrame face draws from rows sorted by wage, then by weight and labels."""
    return data.sort_values(["wage", *columns])


def assert_row(row, found, p_value, limits):
    columns = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
    expected = [found.estimate, found.std_error, p_value, *limits]
    np.testing.assert_allclose(row[columns].astype(float), expected, rtol=1e-9)


def test_a_weighted_group_is_bootstrapped_alone(workers):
    options = {"weights": "weight", "by": "region", "null_value": 0.3, "seed": SEED}
    row = jw.measure_inequality(workers, "wage", **options).tidy().iloc[-1]
    west = in_drawing_order(workers.query("region == 'west'"), "weight")
    found = inequality.bootstrap(
        jax.random.key(SEED), west["wage"], index=inequality.Gini(), weights=west["weight"]
    )
    assert_row(row, found, found.p_value(0.3), found.interval())


def test_clusters_are_drawn_within_strata(workers):
    design = {"weights": "weight", "strata": "smsa", "cluster": "block"}
    report = jw.measure_inequality(
        workers, "wage", index="theil", null_value=0.2, seed=SEED, **design
    )
    data = workers.assign(smsa=workers["smsa"] == "yes")
    arrays = {argument: data[column] for argument, column in design.items()}
    found = inequality.bootstrap(jax.random.key(SEED), data["wage"], index=THEIL, **arrays)
    assert_row(report.tidy().iloc[0], found, found.p_value(0.2), found.interval())


@pytest.mark.parametrize("design", [{"cluster": "block"}, {"strata": "smsa"}])
def test_a_group_is_a_subpopulation_of_the_survey(workers, design):
    data = workers.assign(few=(workers["block"] < 6) & (workers["smsa"] == "yes"))
    options = {"index": "theil", "by": "few", "inference": "normal"}
    report = jw.measure_inequality(data, "wage", **options, **design)
    table = report.tidy()
    labels = {name: pd.factorize(data[column])[0] for name, column in design.items()}
    whole = inequality.Theil().estimate(data["wage"], subset=data["few"], **labels)
    assert table["std_error"][1] == pytest.approx(float(whole.std_error))
    assert ("few=True: with only 6 clusters" in repr(report)) == ("cluster" in design)


def test_under_the_null_the_test_is_inverted(workers):
    options = {"index": THEIL, "draws": 199}
    report = jw.measure_inequality(
        workers, "wage", null_value=0.2, under_null=True, seed=SEED, **options
    )
    # Padded like the DataFrame's rows, these need no program of their own.
    key, size = jax.random.key(SEED), padded_size(len(workers))
    wages = pad_to(np.sort(workers["wage"]), size)
    options["weights"] = pad_to(np.ones(len(workers)), size)
    test = inequality.bootstrap_test(key, wages, 0.2, under_null=True, **options)
    found = inequality.invert_test(key, wages, **options)
    limits = found.conf_low, found.conf_high
    assert_row(report.tidy().iloc[0], found, test.p_values["studentized"], limits)


@pytest.mark.parametrize("inference", ["studentized", "permutation"])
def test_a_weighted_group_is_compared_with_the_reference(workers, inference):
    options = {"group": "region", "reference": "west", "index": "theil", "weights": "weight"}
    report = jw.compare_inequality(workers, "wage", inference=inference, seed=SEED, **options)
    pair = in_drawing_order(workers.query("region in ['south', 'west']"), "weight", "region")
    arguments = jax.random.key(SEED), pair["wage"], pair["region"] == "south"
    if inference == "permutation":
        found = inequality.permutation_test(*arguments, index=THEIL, weights=pair["weight"])
        p_value = found.p_value
    else:
        found = inequality.bootstrap_difference(*arguments, index=THEIL, weights=pair["weight"])
        p_value = found.p_value(0.0)
    assert_row(report.tidy().iloc[-1], found, p_value, found.interval())


def test_compared_groups_share_their_clusters(workers):
    options = {"group": "smsa", "index": "theil", "cluster": "block", "seed": SEED}
    row = jw.compare_inequality(workers, "wage", **options).tidy().iloc[0]
    arguments = jax.random.key(SEED), workers["wage"], workers["smsa"] == "yes"
    found = inequality.bootstrap_difference(*arguments, index=THEIL, cluster=workers["block"])
    assert_row(row, found, found.p_value(0.0), found.interval())
