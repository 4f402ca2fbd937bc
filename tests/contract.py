"""The contract that every public array function keeps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import export

from jaxwage import Result, device_profile
from jaxwage.montecarlo._fingerprint import fingerprint
from tests.conftest import QUICK


def check_contract(function, *batches, poison=None, rtol=1e-8, atol=1e-10, wide=None):
    """Check `function` on `batches`: its array arguments, each with a leading axis of 3 lanes.

    It runs under `jit`; `vmap` equals a loop; a NaN lane fails with a status and leaves its
    neighbours unchanged; a second call does not trace again; and its path for a GPU gives the same
    results and lowers for CUDA.
    `poison` is the position of the argument that gets the NaN, by default the first float one.
    `wide` is another (rtol, atol) between the two paths.
    Close over the options: `check_contract(lambda key, y: test(key, y, draws=99), keys, ys)`.
    """
    batches = jax.tree.map(jnp.asarray, batches)
    lanes = len(jax.tree.leaves(batches)[0])
    assert lanes >= 3
    traces = []

    def counted(*arguments):
        traces.append(None)
        return function(*arguments)

    single, batched = jax.jit(counted), jax.jit(jax.vmap(counted))
    together = batched(*batches)
    for lane in range(lanes):
        _assert_close(single(*_lane(batches, lane)), _lane(together, lane), rtol, atol)
    assert all(np.all(result.ok) for result in _results(together))
    assert not any(np.isnan(leaf).all() for leaf in _floats(together) if leaf.size)

    spoiled = batched(*_poisoned(batches, poison))
    for lane in (0, *range(2, lanes)):
        _assert_close(_lane(spoiled, lane), _lane(together, lane), 0, 0)
    failed = _lane(spoiled, 1)
    assert not any(np.all(result.ok) for result in _results(failed))
    assert _results(failed) or any(np.isnan(leaf).any() for leaf in _floats(failed))

    assert len(traces) == 2, "a second call traced again"
    if QUICK:  # A GPU never meets the optimiser of the CPU.
        _check_wide(batched, batches, poison, together, *(wide or (rtol, atol)))


def _check_wide(batched, batches, poison, narrow, rtol, atol):
    code = batched.trace(*batches).jaxpr
    with device_profile("gpu"):
        flat = jax.jit(lambda *arguments: jax.tree.leaves(batched(*arguments)))
        assert export.export(flat, platforms=["cuda"])(*batches).platforms == ("cuda",)
        if fingerprint(batched.trace(*batches).jaxpr, ()) == fingerprint(code, ()):
            return
        found, spoiled = batched(*batches), batched(*_poisoned(batches, poison))
    _assert_close(found, narrow, rtol, atol)
    _assert_close(_lane(spoiled, 0), _lane(found, 0), 0, 0)
    assert not any(np.all(result.ok) for result in _results(_lane(spoiled, 1)))


def _lane(tree, lane):
    return jax.tree.map(lambda leaf: leaf[lane], tree)


def _floats(tree):
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]


def _results(tree):
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Result))
    return [leaf for leaf in leaves if isinstance(leaf, Result)]


def _poisoned(batches, position):
    if position is None:
        position = next(i for i, batch in enumerate(batches) if _floats(batch))
    spoiled = jax.tree.map(
        lambda leaf: leaf.at[1].set(jnp.nan) if eqx.is_inexact_array(leaf) else leaf,
        batches[position],
    )
    return (*batches[:position], spoiled, *batches[position + 1 :])


def _assert_close(left, right, rtol, atol):
    paths = jax.tree.leaves_with_path(left)
    for (path, a), b in zip(paths, jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=atol, err_msg=jax.tree_util.keystr(path))
