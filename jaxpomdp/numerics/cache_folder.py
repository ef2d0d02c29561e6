"""Files in a cache folder: each is checked when it is read, and the least recently used go once there are too many."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

MOST_BYTES = 500_000_000  # In one folder.
_DIGEST_BYTES = 32


def _digest(name: str, content: bytes) -> bytes:
    """It covers the name too, so that an entry is of no use under another."""
    return hashlib.sha256(name.encode() + content).digest()


def read(path: Path) -> bytes | None:
    """What `write` put there, or None if that is missing or has changed since."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # Marks it as used.
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if digest == _digest(path.name, content) else None


def write(path: Path, content: bytes) -> None:
    """Replace the file atomically. A cache that cannot be written to costs only time, so that is no error."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(_digest(path.name, content) + content)
        os.replace(file.name, path)
    prune(path.parent)


def prune(folder: Path) -> None:
    """Delete the files that were used longest ago, until those left take at most `MOST_BYTES`."""
    files = []
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with contextlib.suppress(OSError):  # Another process may be pruning too.
                if entry.is_file():
                    status = entry.stat()
                    files.append((max(status.st_atime, status.st_mtime), status.st_size, entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)
