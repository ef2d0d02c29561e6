"""A folder of finished results, each filed under a digest of everything that it depends on.

A run that is stopped and started again finds the results that still apply, and computes only the others.
"""

import base64
import hashlib
import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import safe_name, write_atomically

VERSION = 1
_DIGEST_LENGTH = 16  # Hexadecimal digits, so 64 bits. Results are found by their names, so this cannot change.


def read_entry(path: Path) -> dict[str, Any] | None:
    """The result in a file; None if it is absent or damaged, so that it is computed again."""
    try:
        entry = json.loads(path.read_bytes())
        version = int(entry["version"])
        result = dict(entry["result"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than this jaxpomdp's {VERSION}; "
            "upgrade it, or choose another --out"
        )
    return result


def write_entry(path: Path, result: dict[str, Any]) -> None:
    """File a result, atomically."""
    write_atomically(path, json.dumps({"version": VERSION, "result": result}, allow_nan=False))


def entry_path(folder: Path, name: str, inputs: object) -> Path:
    """Where the result for these inputs belongs. Other inputs lead elsewhere, so results cannot be mixed up."""
    canonical_inputs = json.dumps([name, inputs], sort_keys=True)
    digest = hashlib.sha256(canonical_inputs.encode()).hexdigest()[:_DIGEST_LENGTH]
    return folder / f"{safe_name(name)}-{digest}.json"


def encoded(array: np.ndarray) -> dict[str, Any]:
    """An array as plain values, bit for bit."""
    dtype = array.dtype.newbyteorder("<")
    data = base64.b64encode(zlib.compress(array.astype(dtype).tobytes())).decode()
    return {"dtype": dtype.str, "shape": array.shape, "data": data}


def decoded(stored: Any, shape: tuple[int, ...]) -> np.ndarray:
    """That array again. It raises ValueError if the values are damaged, or are not of this shape."""
    try:
        return np.frombuffer(zlib.decompress(base64.b64decode(stored["data"])), stored["dtype"]).reshape(shape)
    except (KeyError, TypeError, zlib.error) as error:  # zlib's checksum finds a changed number.
        raise ValueError("a stored array is damaged") from error
