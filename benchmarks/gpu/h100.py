"""XLA's real compiler for an H100, which needs its wheels but no card or driver."""

import re
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

import jax
from jax.experimental import topologies

# The card's figures, as in openxla/xla pull request 25919.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\((.*)$")
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}


def is_installed() -> bool:
    return any(re.match(r"jax.cuda\d+.plugin", d.name or "") for d in metadata.distributions())


def compile_for_h100(
    function: Callable[..., Any], *arguments: Any, options: Mapping[str, Any] | None = None
) -> jax.stages.Compiled:
    """Needs `JAX_PLATFORMS=cpu`, under which the plugin registers without looking for a card."""
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = (
        f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "NVIDIA H100" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])

    def on_card(array: Any) -> jax.ShapeDtypeStruct:
        own = jax.typeof(array)
        return jax.ShapeDtypeStruct(
            own.shape, own.dtype, sharding=sharding, weak_type=own.weak_type
        )

    shapes = jax.tree.map(on_card, arguments)
    return jax.jit(function).lower(*shapes).compile(dict(options) if options else None)


def count_launches(compiled: jax.stages.Compiled, passes: Mapping[str, int]) -> int:
    """Each kernel of the compiled program, times how often its loop or branch runs.

    `passes` are those of `count_steps`. A loop that only lowering adds, and whose length XLA does
    not know, counts as one pass.
    """
    bodies: dict[str, list[tuple[str, str]]] = {}
    name = ""
    for line in (compiled.as_text() or "").splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            bodies[name := "ENTRY" if head[1] else head[2]] = []
        elif (found := _INSTRUCTION.match(line)) and found[1] not in _NO_KERNEL:
            bodies[name].append((found[1], found[2]))

    def launches(name: str, times: int) -> int:
        return sum(of_one(operation, rest, times) for operation, rest in bodies[name])

    def of_one(operation: str, rest: str, times: int) -> int:
        called = dict(re.findall(r"(\w+)=%([^\s,]+)", rest))
        label = next(iter(re.findall(r'((?:scan|while|cond)_\d+_)/(?:while|cond)"', rest)), None)
        if operation == "while":
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', rest):
                return launches(called["body"], times * int(known[1]))
            trips = times if label is None else passes.get(label, 0)
            return launches(called["body"], trips) + launches(called["condition"], trips + times)
        if operation == "conditional":
            listed = re.search(r"branch_computations=\{(.*?)\}", rest)
            branches = (
                re.findall(r"%([^\s,]+)", listed[1])
                if listed
                else [called["false_computation"], called["true_computation"]]
            )
            return sum(
                launches(branch, times if label is None else passes.get(f"{label}branch{n}", 0))
                for n, branch in enumerate(branches)
            )
        if operation == "call":
            return launches(called["to_apply"], times)
        return 0 if operation.endswith("-done") else times

    return launches("ENTRY", 1)
