"""The container of saved problems, solutions and policies: a zip of `.npy` arrays and a JSON header, without pickle."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import write_atomically
from jaxpomdp.numerics.checks import check_memory

FORMAT, POLICY_FORMAT = "jaxpomdp", "jaxpomdp-policy"
VERSIONS = {FORMAT: 2, POLICY_FORMAT: 1}  # What is written. Each earlier version is a subset of it.
_HEADER_MEMBER = "header.json"
_FASTEST_COMPRESSION = 1
# What zipfile, zlib, json and NumPy raise on a damaged file, and what a header without its keys leads to.
_DAMAGE_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
    *(ValueError, KeyError, TypeError, RuntimeError, MemoryError),
)

Header = dict[str, Any]  # Values that JSON can hold.
Arrays = dict[str, Any]  # NumPy or JAX arrays when written, and NumPy arrays when read.


def write_archive(path: str | os.PathLike[str], header: Header, arrays: Arrays, name: str = FORMAT) -> Path:
    """Write an archive atomically, adding the format's name and version to its header."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=_FASTEST_COMPRESSION) as archive:
        archive.writestr(_HEADER_MEMBER, json.dumps({"format": name, "version": VERSIONS[name], **header}))
        for key, array in arrays.items():
            # The size of a streamed member is not known in advance, and may pass the 2 GiB that needs Zip64.
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return write_atomically(path, buffer.getvalue())


def _check_fits_in_memory(archive: zipfile.ZipFile, path: Path) -> None:
    unpacked_bytes = sum(member.file_size for member in archive.infolist())
    numbers = unpacked_bytes / 4  # As many as there would be in a file of float32, which loading may widen.
    check_memory(str(path), numbers, remedy="use a larger machine")


def _read_header(archive: zipfile.ZipFile, path: Path) -> Header:
    header = json.loads(archive.read(_HEADER_MEMBER)) if _HEADER_MEMBER in archive.namelist() else None
    if not isinstance(header, dict) or header.get("format") not in VERSIONS:
        raise InputError(f"{path} was not written by jp.save")
    if header["version"] > (newest := VERSIONS[header["format"]]):
        raise InputError(
            f"{path} has format version {header['version']}, newer than this jaxpomdp's {newest}; upgrade jaxpomdp"
        )
    return header


def _read_arrays(archive: zipfile.ZipFile) -> Arrays:
    arrays = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            content = io.BytesIO(archive.read(member))  # Reading a member whole makes zipfile verify its checksum.
            arrays[member.removesuffix(".npy")] = np.lib.format.read_array(content, allow_pickle=False)
    return arrays


def read_archive(path: str | os.PathLike[str]) -> tuple[Header, Arrays]:
    """The header and the arrays of an archive."""
    with open(path, "rb") as file:  # Outside the `try`, so that a missing file is not called damaged.
        try:
            with zipfile.ZipFile(file) as archive:
                _check_fits_in_memory(archive, Path(path))
                return _read_header(archive, Path(path)), _read_arrays(archive)
        except InputError:  # This is a ValueError too, but already says what is wrong.
            raise
        except _DAMAGE_ERRORS as error:
            raise InputError(
                f"{path} is truncated, damaged or not written by jp.save ({error}); restore it from a copy"
            ) from error
