"""Settings for a whole program. The library itself changes none."""

import gc
import os
import tempfile
import warnings

import platformdirs

# XLA ignores any of these that it does not know.
_XLA_OPTIONS = (
    "xla_cpu_small_while_loop_byte_threshold=1000000",  # Makes the state-space sampler four times faster.
    "xla_cpu_disable_new_fusion_emitters",  # Takes a third off compiling a single operation.
)


def _cache_folder() -> str | None:
    folder = platformdirs.user_cache_path("jaxpomdp") / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


def set_flags() -> None:
    """Add our flag to XLA's. It is read when JAX first computes."""
    if "xla_backend_extra_options" not in os.environ.get("XLA_FLAGS", ""):
        flag = f"--xla_backend_extra_options={','.join(_XLA_OPTIONS)}"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flag}".strip()


def configure(*, cache: bool = True) -> None:
    """Set JAX up as the commands do. Call it before computing anything.

    Switches float64 on (except on a TPU), tunes XLA for quick compiling on a CPU, and makes
    Python collect garbage less often. With `cache`, it keeps compiled programs in the user's cache folder,
    unless `JAX_COMPILATION_CACHE_DIR` names another.
    """
    set_flags()
    # Importing and tracing make millions of objects that live to the end; collecting often only slows them.
    gc.set_threshold(max(gc.get_threshold()[0], 100_000) if gc.get_threshold()[0] else 0)
    import jax

    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.values["jax_compilation_cache_dir"] is None and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        # A damaged entry is only compiled again.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
