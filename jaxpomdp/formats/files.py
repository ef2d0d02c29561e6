"""Reading files within limits, and writing them so that a crash or a full disk never leaves half of one."""

import functools
import hashlib
import itertools
import os
import re
import uuid
from pathlib import Path

import chardet

from jaxpomdp.errors import InputError

# Stored results are found by their names, so these two lengths cannot change.
_MAX_STEM_LENGTH = 48
_NAME_DIGEST_LENGTH = 6
_WINDOWS_DEVICE = re.compile(r"(?i)con|prn|aux|nul|(com|lpt)\d")  # Windows allows no file with such a name.
_CHUNK_BYTES = 2**20
# A table has too few letters to tell one code page from another, so only Windows' Western one is a candidate.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def safe_name(name: str) -> str:
    """A file name that stays in its folder on any system.

    A name that has to change gets a digest of the original, so that "a/b" and "a-b" do not share a file.
    """
    stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:_MAX_STEM_LENGTH]
    if stem and stem == name and not _WINDOWS_DEVICE.fullmatch(stem):
        return stem
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:_NAME_DIGEST_LENGTH]
    return f"{stem or 'stock'}-{digest}"


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written or made, before any long work is done for it."""
    nearest_existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest_existing.is_dir():
        cause = "is a file, not a folder"
    elif not os.access(nearest_existing, os.W_OK):
        cause = "is not writable"
    else:
        return
    raise InputError(f"cannot write to {folder}: {nearest_existing} {cause}; choose another place")


def read_limited(path: Path, max_bytes: int) -> bytes:
    """A file's content, unless it is larger than the limit."""
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size <= max_bytes:
            # A pipe reports no size, so the read is limited too. It goes by chunks, since `read(n)` reserves n bytes.
            chunks = iter(functools.partial(file.read, _CHUNK_BYTES), b"")
            content = b"".join(itertools.islice(chunks, max_bytes // _CHUNK_BYTES + 1))
            if len(content) <= max_bytes:
                return content
    raise InputError(f"{path} is larger than the limit of {max_bytes // 10**6:,} MB")


def encoding_of(content: bytes) -> str:
    """Python's name for the encoding of a text."""
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1, compat_names=False)
    if found["encoding"] is None:
        raise InputError("the file holds bytes that are not text; save it as UTF-8")
    return found["encoding"]


def decode(content: bytes) -> str:
    """Text in Unicode, with or without a byte-order mark, or in Windows' Western code page."""
    return content.decode(encoding_of(content), "replace")


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> Path:
    """Write a file whole or not at all, making its folder if need be. Text is written as UTF-8."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")  # A rename is atomic only within one file system.
    try:
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:  # Name the file that was asked for, not the temporary one.
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)
    return path
