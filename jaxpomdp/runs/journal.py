"""A folder of finished results, each filed under a digest of everything that it depends on.

A run that is stopped and started again finds the results that still apply. Nothing is ever deleted.
"""

import base64
import hashlib
import json
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import safe_name, write_atomically
from jaxpomdp.numerics import digests, schedule
from jaxpomdp.numerics.arrays import working_dtype

VERSION = 2  # Version 1 has no checksum.
_DIGEST_LENGTH = 16  # Hexadecimal digits, so 64 bits.
# Those of JAX's settings that change its numbers, beside the precision.
_JAX_SETTINGS = ("jax_default_prng_impl", "jax_threefry_partitionable", "jax_default_matmul_precision")

Result = dict[str, Any]  # Of values that JSON can hold, and NumPy arrays.


def _encoded(array: np.ndarray) -> dict[str, Any]:
    dtype = array.dtype.newbyteorder("<")
    data = base64.b64encode(zlib.compress(array.astype(dtype).tobytes())).decode()
    return {"dtype": dtype.str, "shape": array.shape, "data": data}


def _decoded(stored: dict[str, Any]) -> Any:
    if stored.keys() != {"dtype", "shape", "data"}:
        return stored
    return np.frombuffer(zlib.decompress(base64.b64decode(stored["data"])), stored["dtype"]).reshape(stored["shape"])


def as_text(results: object) -> str:
    """As JSON, with any arrays bit for bit."""
    return json.dumps(results, default=_encoded, allow_nan=False)


def from_text(text: str | bytes) -> Any:
    """What `as_text` was given."""
    return json.loads(text, object_hook=_decoded)


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def read_entry(path: Path) -> Result | None:
    """The result in a file; None if it is absent or damaged, so that it is computed again."""
    try:
        entry = json.loads(path.read_bytes())
        version = int(entry["version"])
        if version <= VERSION:
            text = json.dumps(entry["result"])
            return dict(from_text(text)) if version == 1 or entry["checksum"] == _checksum(text) else None
    except (FileNotFoundError, ValueError, KeyError, TypeError, zlib.error):
        return None
    raise InputError(
        f"{path} has format version {version}, newer than this jaxpomdp's {VERSION}; "
        "upgrade it, or choose another --out"
    )


def write_entry(path: Path, result: Result) -> None:
    """File a result, atomically."""
    text = as_text(result)
    write_atomically(path, f'{{"version": {VERSION}, "checksum": "{_checksum(text)}", "result": {text}}}')


def entries(folder: Path) -> set[Path]:
    """Those of any run, and none of the user's own files."""
    return set(folder.glob(f"*-{'[0-9a-f]' * _DIGEST_LENGTH}.json"))


def entry_path(folder: Path, name: str, inputs: object) -> Path | None:
    """Where the result belongs that this code, with the present settings, makes of these inputs.

    Inputs that hold a user's function or object have no place, since nothing would show that it had changed.
    """
    settings = [working_dtype().name, schedule.current().name, *(str(jax.config.values[one]) for one in _JAX_SETTINGS)]
    digest = digests.of_value([digests.of_code(), settings, name, inputs])
    return None if digest is None else folder / f"{safe_name(name)}-{digest[:_DIGEST_LENGTH]}.json"
