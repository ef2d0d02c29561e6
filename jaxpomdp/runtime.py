"""Settings for a whole program, which the commands choose and a user of the library may.

Without `configure`, the library leaves the settings of JAX and of Python as they are. It does change one other, for a
time: while a fit runs, or the solve of an MDP of up to 1,000 states with no horizon, or a solver's round on the host,
BLAS is limited to one thread in the whole process. See `numerics.threads.serial_lapack`.
"""

import functools
import gc
import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import platformdirs

# XLA ignores any of these that it does not know.
_XLA_OPTIONS = (
    "xla_cpu_small_while_loop_byte_threshold=1000000",  # Makes the state-space sampler four times faster.
    "xla_cpu_disable_new_fusion_emitters",  # Takes a third off compiling a single operation.
)
# New objects between garbage collections. Importing and tracing make millions that live to the end, so collecting
# often only slows them.
_COLLECTION_THRESHOLD = 100_000


def _cache_folder() -> Path | None:
    """The user's folder for compiled programs, or None if it cannot be written to."""
    folder = platformdirs.user_cache_path("jaxpomdp") / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def mend_cache(warning: str) -> bool:
    """JAX warns of an entry that it cannot read, but never replaces it. If this is such a warning, delete the entry."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '(.+?)'", warning)
    if damaged:
        from jaxpomdp.numerics import programs

        programs.discard_jaxs_entries(damaged[1])
    return bool(damaged)


@functools.cache  # Once only.
def _mend_cache_on_warnings() -> None:
    show_warning = warnings.showwarning

    def mend_or_show(message: Warning | str, *details: Any, **more_details: Any) -> None:
        if not mend_cache(str(message)):
            show_warning(message, *details, **more_details)

    warnings.showwarning = mend_or_show
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")


def _collect_garbage_rarely() -> None:
    threshold = gc.get_threshold()[0]
    if threshold:  # Zero means that the user has switched collection off.
        gc.set_threshold(max(threshold, _COLLECTION_THRESHOLD))


def set_flags() -> None:
    """Add `_XLA_OPTIONS` to `XLA_FLAGS`, unless it has extra options already. JAX reads it when it first computes."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={','.join(_XLA_OPTIONS)}".strip()


def configure(*, cache: bool = True) -> None:
    """Set JAX up as the commands do. Call it before computing anything.

    It switches float64 on (except on a TPU, or with `JAX_ENABLE_X64=0` in the environment), tunes XLA for a CPU, and
    makes Python collect garbage less often. All of these hold for the whole process.

    Args:
        cache: Whether to keep compiled programs on disk for later runs. They go in the user's cache folder, unless
            `JAX_COMPILATION_CACHE_DIR` names another. Those used longest ago are deleted to keep it under 1 GB.
    """
    set_flags()
    _collect_garbage_rarely()
    import jax  # Only here, so that the import gains from the rarer collections.

    from jaxpomdp.numerics import cache_folder, devices, programs

    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.values["jax_compilation_cache_dir"] is None and (own_folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(own_folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        cache_folder.prune(own_folder)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if jax.config.values["jax_enable_compilation_cache"] and folder and "://" not in folder:  # JAX also takes buckets.
        programs.keep_in(Path(folder))
        _mend_cache_on_warnings()
    else:
        programs.keep_in(None)
    if "JAX_ENABLE_X64" not in os.environ:  # Otherwise JAX has already followed it.
        jax.config.update("jax_enable_x64", devices.default_device().platform != "tpu")
