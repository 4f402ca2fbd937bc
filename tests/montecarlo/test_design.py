"""Grids, outputs, and what is compiled for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxwage.errors import InputError, JaxwageWarning
from jaxwage.montecarlo import Study, _kernel, _run
from jaxwage.programs import loaded


@pytest.fixture
def compiled(monkeypatch):
    """The width of each batch that gets compiled."""
    batches, compile_ = [], _kernel._compile
    monkeypatch.setattr(loaded, "_slots", type(loaded._slots)())
    monkeypatch.setattr(_kernel, "_compile", lambda *a: batches.append(a[1]) or compile_(*a))
    return batches


def test_a_dict_is_crossed_and_a_frame_is_taken_by_rows(run, normal_mean):
    crossed = run(Study(normal_mean, {"effect": np.array([0.0, 0.5]), "n": 8}), 3).to_frame()
    assert list(crossed) == ["effect", "n", "replication", "estimate", "std_error"]
    assert crossed["effect"].tolist() == [0, 0, 0, 0.5, 0.5, 0.5]
    assert crossed["replication"].tolist() == [0, 1, 2, 0, 1, 2]
    cells = pd.DataFrame({"effect": [0.0, 0.5], "n": [8, 8]}, index=[7, 3])
    pd.testing.assert_frame_equal(run(Study(normal_mean, cells), 3).to_frame(), crossed)


def test_a_power_curve_compiles_once_for_each_shape(run, normal_mean, compiled):
    grid = {"n": [4, 8], "effect": np.linspace(0, 1, 50)}
    means = run(Study(normal_mean, grid), 400).describe().query("term == 'estimate'")
    assert len(compiled) == 2
    assert (abs(means["mean"] - means["effect"]) < 4.5 * means["mc_error"]).all()
    run(Study(normal_mean, grid | {"effect": [3.0]}), 7, seed=1)
    assert len(compiled) == 2


def test_whole_numbers_are_traced_unless_they_are_needed_or_static(run, compiled):
    def replicate(key, n, shift, kind):
        return {"value": jnp.ones(n).sum() * {"up": 1, "down": -1, None: 0}[kind] + shift}

    grid = {"n": [2], "shift": [0, 10, 20], "kind": ["up", "down", None]}
    assert run(Study(replicate, grid), 1).to_frame()["value"].tolist() == [
        sign * 2 + shift for shift in (0, 10, 20) for sign in (1, -1, 0)
    ]
    assert len(compiled) == 3
    run(Study(replicate, grid | {"kind": "up", "shift": [1, 2]}, static=["shift"]), 1)
    assert len(compiled) == 5


@pytest.mark.parametrize(
    ("formula", "k", "expected"),
    [
        (lambda k: 10**-k, 2, 0.01),
        (lambda k: 1 / (k * (k - 1)), 10**5, 1 / 9_999_900_000),
        (lambda k: 1 / k**4, 10**5, 1e-20),
        (lambda k: jax.lax.fori_loop(0, 2, lambda _, total: total + 2**-k, 0.0), 3, 0.25),
    ],
)
def test_whole_numbers_keep_the_arithmetic_of_python(run, formula, k, expected):
    sweep = run(Study(lambda key, k: {"x": formula(k)}, {"k": k}, batch=1), 1, precision="float32")
    assert sweep.to_frame()["x"][0] == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_python_branch_on_a_float_works(run):
    study = Study(lambda key, rho: {"sign": 1 if rho > 0 else -1}, {"rho": [-0.5, 0.5]})
    assert run(study, 1).to_frame()["sign"].tolist() == [-1, 1]


def test_nested_and_array_outputs_become_columns(run):
    def replicate(key):
        return {"z": True, "ols": {"estimate": jnp.arange(2.0)}, "count": jnp.eye(2, dtype=int)[:1]}

    row = run(Study(replicate), 1).to_frame().iloc[0].to_dict()
    assert list(row.items()) == [
        ("replication", 0),
        ("z", True),
        ("ols.estimate[0]", 0),
        ("ols.estimate[1]", 1),
        ("count[0,0]", 1),
        ("count[0,1]", 0),
    ]


def test_a_block_is_one_vmap_in_which_the_shared_key_is_not_batched(run, compiled):
    seen = []

    @jax.custom_batching.custom_vmap
    def product(counts, features):
        return counts @ features

    @product.def_vmap
    def batched_product(size, batched, counts, features):
        seen.append((size, tuple(batched)))
        return features @ counts, True

    def replicate(key, shared_key):
        return {"y": product(jax.random.uniform(shared_key, (3,)), jax.random.uniform(key, (3,)))}

    run(Study(replicate, block=25), 60)
    assert set(seen) == {(25, (False, True))}
    assert compiled == [25]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_precision_needs_no_set_up_and_leaves_none(run, study, precision, x64):
    with jax.enable_x64(x64):
        frame = run(study, 5, precision=precision).to_frame()
        assert jnp.zeros(1).dtype == (np.float64 if x64 else np.float32)
    assert frame["estimate"].dtype == precision


def test_the_memory_budget_sets_the_batch_and_the_chunks(run, study, compiled, tmp_path):
    roomy = run(study, 3000, threads=1).to_frame()
    tight = run(study, 3000, threads=1, memory="100kB", out=tmp_path).to_frame()
    assert compiled[1] < compiled[0]
    assert len(list(tmp_path.glob("chunks/*"))) >= 2 * 3000 * 24 / (100_000 / 8)
    pd.testing.assert_frame_equal(tight, roomy, rtol=1e-12)


def test_a_block_over_the_budget_warns_and_one_over_the_machine_is_refused(run):
    def replicate(key, shared_key, n):
        return {"top": jnp.cumsum(jax.random.uniform(key, (n,))).max()}

    with pytest.warns(JaxwageWarning, match="over the budget"):
        run(Study(replicate, {"n": 2000}, block=100), 1, memory="1MB")
    with pytest.raises(InputError, match="Lower the study's block"):
        run(Study(replicate, {"n": 10**7}, block=10**6), 1)


def test_unstored_results_beyond_the_limit_are_refused_before_computing(run, study, monkeypatch):
    monkeypatch.setattr(_run, "drain", None)
    with pytest.raises(InputError, match="Store them with out="):
        run(study, 10**9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": [1, 2]}, "dict of lists"),
        ({"grid": {"n": []}}, "'n' is empty"),
        ({"grid": {"n": [1, 1.0]}}, "more than once"),
        ({"grid": {"n": [(1, 2)]}}, "put a label in the grid"),
        ({"grid": {"replication": [1]}}, "are taken"),
        ({"grid": {"m": [1]}}, r"replicate\(key, m=...\)"),
        ({"grid": {"n": range(1000), "m": range(1000)}}, "limit of 100,000"),
        ({"block": 10}, "shared_key"),
        ({"block": 0}, "block=0"),
        ({"block": 10**7}, "more than the limit"),
        ({"block": 2, "batch": 2}, "not both"),
        ({"static": ["m"]}, "not in the grid"),
        ({"plot": "figure"}, "must be a function"),
    ],
)
def test_a_bad_study_names_its_fault(arguments, message):
    with pytest.raises(InputError, match=message):
        Study(lambda key, n: {}, **{"grid": {"n": [1]}} | arguments)


@pytest.mark.parametrize(
    ("replicate", "message"),
    [
        (lambda key, n: 1.0, "Return a dict"),
        (lambda key, n: {}, "returned 0 numbers"),
        (lambda key, n: {"x": jnp.zeros(20_000)}, "estimates, not data"),
        (lambda key, n: {"n": 1}, "Rename the output"),
        (lambda key, n: {"x": "text"}, "'x' is of type str"),
        (lambda key, n: {"x": np.log(jax.random.uniform(key))}, "in place of NumPy"),
        (lambda key, n: {"x": 1 if jax.random.uniform(key) > 0 else 0}, "jnp.where"),
    ],
)
def test_a_bad_replicate_names_its_fault(run, replicate, message):
    with pytest.raises(InputError, match=message):
        run(Study(replicate, {"n": [1]}), 1)


def test_an_error_of_replicate_comes_through_with_its_cell(run):
    with pytest.raises(ZeroDivisionError, match="for the cell n=0"):
        run(Study(lambda key, n: {"x": jnp.zeros(1 // n)}, {"n": [1, 0]}), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": None}, "no default number"),
        ({"replications": 1e3}, "whole number"),
        ({"replications": 10**10}, "more than the limit"),
        ({"seed": -1}, "seed=-1"),
        ({"precision": "float16"}, "not an option"),
        ({"memory": "lots"}, "500MB"),
        ({"threads": 10**6}, "more than the limit"),
        ({"shard": "1/2"}, "shard needs out"),
        ({"shard": "3/2"}, "I from 1 to N"),
        ({"out": 5}, "path of a folder"),
        ({"client": "cluster"}, "distributed.Client"),
    ],
)
def test_a_bad_option_is_named(run, study, options, message):
    with pytest.raises(InputError, match=message):
        run(study, **{"replications": 5} | options)
