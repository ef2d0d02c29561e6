"""Which device work goes to. Unlike `jax.default_backend` and `jax.devices`, all of these obey `jax.default_device`."""

from typing import Any

import jax

Device = Any  # `jax.Device` is not a type that can be checked.


def chosen_device() -> Device | str | None:
    """What `jax.default_device` was given in this thread, if anything."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def local_devices() -> list[Device]:
    """Those that a batch may be spread over: the one that the user has chosen, or else all of this process's."""
    chosen = chosen_device()
    if chosen is None or isinstance(chosen, str):  # A platform's name stands for its first device.
        return list(jax.local_devices(backend=chosen)[: None if chosen is None else 1])
    return [chosen]


def default_device() -> Device:
    """Where a call runs, unless its arguments are committed to another device."""
    return local_devices()[0]


def is_on_cpu() -> bool:
    """Whether that is a CPU."""
    return bool(default_device().platform == "cpu")


def host_cpu() -> Device | None:
    """The host's own processor, unless `JAX_PLATFORMS` leaves it out."""
    if is_on_cpu():
        return default_device()
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
