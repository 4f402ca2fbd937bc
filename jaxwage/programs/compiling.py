"""Getting a program: from the store if it is there, and else from the compiler."""

import pickle
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxwage.programs import ahead, store, tracing
from jaxwage.programs.host import in_float64
from jaxwage.programs.keys import cores, lowered_key
from jaxwage.reports.progress import compiling

# Most programs run only a few times, so that compiling them is most of the wait.
# A sum in stages makes several kernels of each reduction, and float64 does not need it.
QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}
QUICKEST = {**QUICK, "xla_backend_optimization_level": 0}
# A GPU otherwise adds in the order in which its threads arrive, and picks kernels by timing them.
# Untimed, the card's own library is a safer choice for products than a generated kernel.
REPEATABLE = {
    "xla_gpu_exclude_nondeterministic_ops": True,
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
}
_unknown_options: set[str] = set()


def obtain(
    title: str,
    key: str | None,
    lower: Callable[[], jax.stages.Lowered],
    device: Any,
    options: dict[str, Any],
    *,
    announce: bool = True,
) -> jax.stages.Compiled:
    """With a `key`, a stored program needs no call of `lower`. Without, it is known by its text.

    `options` are the compiler's. `announce` tells the user of a long compilation.
    """
    if named := key is not None:
        ahead.start(key, device, in_float64(partial(_load, device=device)))
        if (found := ahead.take(key, device) or _load(title, key, device)) is not None:
            store.mark_used(title, key)
            return found
    with compiling(title, kept=store.is_usable(), show=announce):
        with tracing.lean():
            lowered = lower()
        if key is None and store.is_usable():
            key = lowered_key(lowered, options | {"device": device.id})
            if key is not None and (found := _load(title, key, device, lowered)) is not None:
                store.mark_used(title, key)
                return found
        # XLA would cut the code into 32 parts, each with its own cost to compile and to load.
        parts = {"xla_cpu_parallel_codegen_split_count": min(cores(), 32)}
        compiled = compile_with(lowered, options | parts if device.platform == "cpu" else options)
    if key is not None and store.is_usable():
        _save(title, key, compiled, named=named)
    return compiled


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Options only save time, so one that this version of XLA lacks is left out."""
    options = {name: value for name, value in options.items() if name not in _unknown_options}
    try:
        return lowered.compile(options or None)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not (unknown := [name for name in options if name in str(error)]):
            raise
        _unknown_options.update(unknown)
        return compile_with(lowered, options)


def _load(title: str, key: str, device: Any, lowered: Any = None) -> jax.stages.Compiled | None:
    if (contents := store.read(title, key)) is None:
        return None
    if b"lapack_" in contents:
        _prepare_lapack()
    try:
        code, examples = pickle.loads(contents)
        trees = (
            map(jax.tree.structure, examples)
            if lowered is None
            else (lowered.in_tree, lowered.out_tree)
        )
        return deserialize_and_load(code, *trees, device.client, [device])  # pyright: ignore
    except Exception:  # Whatever keeps it from loading, compiling mends.
        return None


def _save(title: str, key: str, compiled: jax.stages.Compiled, *, named: bool) -> None:
    # What JAX took from its own cache is written down without its code, and fails when it runs.
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        # Equinox's tree definitions do not survive pickling, but trees of that structure do.
        code, *trees = serialize(compiled)
        contents = pickle.dumps(
            (code, [tree.unflatten([0] * tree.num_leaves) for tree in trees] if named else [])
        )
    except Exception:  # Some programs and results cannot be written down.
        return
    store.write(title, key, contents)


@cache
def _prepare_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call. A loaded one would crash before."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32))
    traced.lower(lowering_platforms=("cpu",))
