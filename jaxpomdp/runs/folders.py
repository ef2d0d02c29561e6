"""Output folders: each holds one run's files, beside any number of the user's own.

A hidden *list* gives the checksum of every file that jaxpomdp wrote. A file is ours only while it matches; any other is
never replaced or deleted.

A folder that holds the user's files cannot be swapped in one step. So a run's files are first written out of sight,
then all the earlier run's are deleted, and only then are the new ones moved in. Wherever a kill falls, what is visible
comes from one run. The main file goes first and comes last, so is there only if all the others are.
"""

import contextlib
import dataclasses
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import check_writable, write_atomically
from jaxpomdp.runs import early_folders, settings

LIST = ".jaxpomdp-files.json"
VERSION = 1
JOURNAL = "finished"  # The subfolder of a run that can resume. Its entries outlast the run.
_WAITING = ".jaxpomdp-partial"
_COPIES_PREFIX = ".jaxpomdp-replaced-"

Files = Mapping[str, bytes]  # Contents by name. The last is the main one, such as the report.
Checksums = dict[str, list[Any]]  # By name. While one run replaces another, a file may have the checksum of either.


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def is_among(path: Path, others: Collection[Path]) -> bool:
    """Whether a file is one of the others, under any name."""
    return path.exists() and any(other.exists() and path.samefile(other) for other in others)


def _read_list(path: Path) -> Checksums | None:
    """None if there is none, or it is damaged."""
    try:
        stored = json.loads(path.read_bytes())
        version = int(stored["version"])
        if version <= VERSION:
            return {name: list(sums) for name, sums in stored["files"].items() if name == Path(name).name}
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return None
    raise InputError(
        f"{path} has format version {version}, newer than this jaxpomdp's {VERSION}; "
        "upgrade it, or choose another folder"
    )


def _write_list(path: Path, checksums: Checksums) -> None:
    write_atomically(path, json.dumps({"version": VERSION, "files": checksums}, indent=1) + "\n")


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Runs that finish at the same time take turns, where the system can lock a folder."""
    with contextlib.ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                held.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@dataclasses.dataclass(frozen=True)
class OutputFolder:
    """Where a run writes its files. Those that it reads count as the user's, even if an earlier run wrote them."""

    path: Path
    record: settings.RunRecord

    def check(self, names: Collection[str]) -> None:
        """Refuse, before any long work, a folder that these files could not be written to."""
        check_writable(self.path)
        if self.path.exists():
            with _locked(self.path):
                self._replaceable([*names, settings.NAME])

    def journal(self) -> Path:
        """The subfolder for finished results, checked."""
        check_writable(self.path / JOURNAL)
        return self.path / JOURNAL

    def write(self, files: Files) -> Path:
        """Replace the earlier run's files by these and the record, and return the main one's path."""
        check_writable(self.path)
        self.path.mkdir(parents=True, exist_ok=True)
        waiting, files = self.path / _WAITING, {settings.NAME: self.record.as_toml(self.path), **files}
        with _locked(self.path):
            try:
                new = {
                    name: [settings.checksum(write_atomically(waiting / name, content))]
                    for name, content in files.items()
                }
                old = self._replaceable(files)
                self._copy_if_unlisted(old)
                _write_list(self.path / LIST, {name: old.get(name, []) + new.get(name, []) for name in old | new})
                for name in reversed(old):
                    (self.path / name).unlink()
                for name in new:
                    (waiting / name).replace(self.path / name)
                _write_list(self.path / LIST, new)
            finally:
                shutil.rmtree(waiting, ignore_errors=True)
        return self.path / list(files)[-1]

    def _replaceable(self, names: Collection[str]) -> Checksums:
        """The earlier run's files, with its main one last. Raise if any other file has one of these names."""
        if is_among(self.path, self.record.inputs):
            raise InputError(f"writing to {self.path} would replace the previous advice; choose another folder")
        listed = _read_list(self.path / LIST)
        candidates = early_folders.recognised(self.path, names) if listed is None else listed
        ours = {}
        for name in candidates:
            path = self.path / name
            if _is_plain_file(path) and not is_among(path, self.record.inputs):
                checksum = settings.checksum(path)
                if listed is None or checksum in listed[name]:
                    ours[name] = [checksum]
        if in_the_way := [name for name in names if name not in ours and os.path.lexists(self.path / name)]:
            causes = "; ".join(self._why_kept(name, listed or {}) for name in in_the_way)
            remedy = f"choose another folder, or move {'it' if len(in_the_way) == 1 else 'them'}"
            raise InputError(f"writing to the folder {self.path} would replace {causes}; {remedy}")
        return ours

    def _why_kept(self, name: str, listed: Checksums) -> str:
        if is_among(self.path / name, self.record.inputs):
            return f"{name}, which is this run's input"
        if name in listed:
            return f"{name}, which has been changed since jaxpomdp wrote it"
        return f"{name}, which jaxpomdp did not write"

    def _copy_if_unlisted(self, names: Collection[str]) -> None:
        """Without a list nothing shows whether the user has edited these files, so they are kept out of sight."""
        if names and _read_list(self.path / LIST) is None:
            copies = tempfile.mkdtemp(prefix=_COPIES_PREFIX, dir=self.path)
            for name in names:
                shutil.copy2(self.path / name, copies)


def check_file(name: str, path: Path, model: Path) -> None:
    """Refuse a file that cannot be written, or that is the model being read. `name` is what the command calls it."""
    check_writable(path.parent)
    if is_among(path, [model]):
        raise InputError(f"{name} is {path}, the model itself; name another file")
    if path.exists() and not path.is_file():
        raise InputError(f"{name} is {path}, a folder or a device; name a file")
