"""Where commands write, checked before their work."""

import os
from pathlib import Path

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import check_writable
from jaxpomdp.runs.folders import OutputFolder, is_among


def folder(path: Path, table: object) -> OutputFolder:
    """The folder of a command that reads this table. Every file that its reading options name is an input too."""
    given = [] if table is None else vars(table).values()
    return OutputFolder(path, [Path(value) for value in given if isinstance(value, os.PathLike)])


def check_file(name: str, path: Path, model: Path) -> None:
    """Refuse a file that cannot be written, or that is the model being read. `name` is what the command calls it."""
    check_writable(path.parent)
    if is_among(path, [model]):
        raise InputError(f"{name} is {path}, the model itself; name another file")
    if path.exists() and not path.is_file():
        raise InputError(f"{name} is {path}, a folder or a device; name a file")
