"""A replication depends on the seed, its cell's values and its number, and on nothing else."""

import dataclasses
import hashlib

import jax
import numpy as np
import pandas as pd
import pytest

from jaxwage import montecarlo
from jaxwage.errors import InputError


def assert_identical(left, right):
    left, right = (frame.reset_index(drop=True) for frame in (left, right))
    pd.testing.assert_frame_equal(left, right, check_exact=True, check_like=True)


def test_keys_follow_the_documented_recipe(run, blocked):
    rows = run(blocked, 25, seed=7).to_frame().query("scale == 2")
    words = np.frombuffer(hashlib.sha256(b'7:{"scale":2}').digest(), ">u4").astype(np.uint32)
    own, shared = jax.random.wrap_key_data(words[:2]), jax.random.wrap_key_data(words[2:4])

    def draw(root, number):
        return float(jax.random.uniform(jax.random.fold_in(root, number)))

    assert rows["own"].tolist() == [2 * draw(own, r) for r in range(25)]
    assert rows["shared"].tolist() == [draw(shared, r // 10) for r in range(25)]


@pytest.mark.parametrize("name", ["study", "blocked"])
@pytest.mark.parametrize("options", [{"chunk_size": 7}, {"chunk_size": 64, "threads": 3}])
def test_chunks_and_threads_change_nothing(run, request, name, options):
    study = request.getfixturevalue(name)
    whole, cut = run(study, 105, threads=1), run(study, 105, **options)
    assert_identical(cut.to_frame(), whole.to_frame())
    assert_identical(cut.describe(), whole.describe())


def test_a_partial_block_is_the_start_of_the_whole_one(run, blocked):
    longer = run(blocked, 30).to_frame()
    assert_identical(run(blocked, 23).to_frame(), longer.query("replication < 23"))


def test_other_cells_and_the_order_of_columns_change_nothing(run, study):
    alone = dataclasses.replace(study, grid={"effect": [0.5], "n": [8]})
    assert_identical(run(alone, 20).to_frame(), run(study, 20).to_frame().query("effect == 0.5"))


def test_the_batch_changes_rounding_at_most(run, study):
    single = run(dataclasses.replace(study, batch=1), 20).to_frame()
    pd.testing.assert_frame_equal(single, run(study, 20).to_frame(), rtol=1e-12)


def test_seeds_cells_and_replications_never_share_draws(run, blocked):
    frame = pd.concat(run(blocked, 500, seed=seed).to_frame() for seed in (0, 1, 2**70))
    assert (frame["own"] / frame["scale"]).is_unique
    assert frame["shared"].nunique() == len(frame) / 10
    assert not set(frame["own"]) & set(frame["shared"])


def test_a_replication_is_replayed_with_concrete_values(run, blocked):
    seen = []

    def replicate(key, shared_key, scale):
        outputs = blocked.replicate(key, shared_key, scale)
        seen.append(outputs["own"])
        return outputs

    study = dataclasses.replace(blocked, replicate=replicate)
    sweep = run(study, 25, seed=3)
    row = sweep.to_frame().query("scale == 2 and replication == 23").iloc[0]
    assert sweep.replay(23, scale=2) == {"own": row["own"], "shared": row["shared"]}
    assert float(seen[-1]) == row["own"]
    assert montecarlo.replay(study, 23, {"scale": 2}, seed=3) == sweep.replay(23, scale=2)
    with pytest.raises(InputError, match="Name exactly one"):
        sweep.replay(23)
