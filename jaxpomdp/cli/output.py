"""Single files that commands write, checked before their work."""

from pathlib import Path

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import check_writable
from jaxpomdp.runs.folders import is_among


def check_file(name: str, path: Path, model: Path) -> None:
    """Refuse a file that cannot be written, or that is the model being read. `name` is what the command calls it."""
    check_writable(path.parent)
    if is_among(path, [model]):
        raise InputError(f"{name} is {path}, the model itself; name another file")
    if path.exists() and not path.is_file():
        raise InputError(f"{name} is {path}, a folder or a device; name a file")
