"""The device profile: how much one step of a kernel may do. No kernel asks for the platform.

A CPU is fastest with steps that stay in its cache. On a GPU each step costs a launch whatever its
size, so resamples, refits and bins go side by side, as many as the memory allows. The profile is
read while a function is traced, and changes its results only by rounding.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import jax

from jaxwage.errors import check_choice, check_count

PROFILES = ("cpu", "gpu")
# Half of what JAX takes of a 16 GB card, for a device that does not tell its size.
CARD_MEMORY = 6 * 10**9

# JAX keeps apart what was traced under different values.
_chosen = jax.make_user_context(None)


class Profile(NamedTuple):
    """A budget of `memory` bytes, which the `lanes` of the enclosing `vmap`s share."""

    name: str
    memory: int
    lanes: int = 1

    @property
    def wide(self) -> bool:
        return self.name == "gpu"

    def among(self, lanes: int) -> "Profile":
        """The profile of each of so many lanes. A CPU's steps are sized by its cache instead."""
        return self._replace(lanes=self.lanes * lanes) if self.wide else self

    def joined(self, lanes: int) -> "Profile":
        """The profile for a rule of `custom_vmap`, which does the work of so many lanes."""
        return self._replace(lanes=max(self.lanes // lanes, 1))


NARROW = Profile("cpu", 2 * 10**9)


def default_device() -> Any:
    """Where a program runs, unless its caller places it."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def profile_of(device: Any, name: str | None = None) -> Profile:
    """The profile of a device, unless `name` or `JAXWAGE_PROFILE` forces the other."""
    name = name or os.environ.get("JAXWAGE_PROFILE") or PROFILES[device.platform != "cpu"]
    check_choice("JAXWAGE_PROFILE", name, PROFILES)
    if name == "cpu":
        return NARROW
    limit = (device.memory_stats() or {}).get("bytes_limit") if device.platform != "cpu" else None
    return Profile(name, limit // 2 if limit else CARD_MEMORY)


def current() -> Profile:
    """The profile that this thread traces under."""
    return _chosen.value or profile_of(default_device())


def forced() -> str | None:
    """The name of the profile that the user asked for, whatever the device."""
    return _chosen.value.name if _chosen.value else os.environ.get("JAXWAGE_PROFILE") or None


def is_wide() -> bool:
    """Whether to take the path with few and large steps."""
    return current().wide


def step_width(narrow: int, elements: int) -> int:
    """How many items go in one step: `narrow` on a CPU, and on a GPU as many as fit.

    `elements` is how many numbers of eight bytes one item holds at once, at most.
    """
    profile = current()
    fitting = profile.memory // (8 * profile.lanes * max(elements, 1))
    return max(fitting if profile.wide else narrow, 1)


def using(profile: Profile) -> AbstractContextManager[Any]:
    """Trace under this profile."""
    return _chosen(profile)


@contextmanager
def shared_among(lanes: int) -> Iterator[None]:
    """Trace the function of a `vmap` with so many lanes, which share the budget."""
    if not is_wide():
        yield
        return
    with using(current().among(lanes)):
        yield


@contextmanager
def device_profile(
    name: str | None = None, *, lanes: int = 1, memory: int | None = None
) -> Iterator[None]:
    """Choose how jaxwage shapes its kernels, in this thread, for the length of a `with` block.

    On a GPU a function sets its resamples, refits or bins side by side, until they fill a budget of
    memory. It cannot see that you `vmap` it, so give the number of lanes that share the budget.
    Sweeps and DataFrame functions do so themselves. Results change only by rounding.

    Args:
        name: "cpu" or "gpu". By default `JAXWAGE_PROFILE`, or else the kind of JAX's default
            device.
        lanes: The size of your own `vmap`.
        memory: The budget in bytes; by default half of what JAX may use of the GPU.
    """
    if name is not None:
        check_choice("name", name, PROFILES)
    check_count("lanes", lanes)
    profile = current() if name is None else profile_of(default_device(), name)
    if memory is not None:
        check_count("memory", memory)
        profile = profile._replace(memory=int(memory))
    with using(profile.among(int(lanes))):
        yield
