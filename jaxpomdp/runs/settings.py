"""`settings.toml`: the record of a run, from which `--settings` repeats it. docs/folders.md has its format."""

import dataclasses
import datetime
import hashlib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import tomli_w

import jaxpomdp
from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import decode, read_limited

NAME = "settings.toml"
FOR_NEXT_YEAR = "advice-record.json"  # Advice has this beside it.
FORMAT = 1
INPUTS = ("file", "index_file", "se_file", "previous")  # The options that name data. A file has a checksum beside it.
LIMITS = ("risk", "limit", "max_decrease", "max_increase", "interval")  # Those that only precautionary advice has.
FORECAST = ("for_year", "interim_catch", "catches")
YEARLY = ("last_quota", *FORECAST, "previous", "out")  # Next year's advice takes over all but these.
# These are not options.
ABOUT_RUN = ("format", "command", "version", "date", *(f"{name}_sha256" for name in (*INPUTS, "rule")))
_MAX_BYTES = 10**6


def names_a_file(option: str, value: object) -> bool:
    """Whether the option is one of the run's inputs. A rule is one if it has a suffix or a folder."""
    is_path = isinstance(value, os.PathLike) or (isinstance(value, str) and Path(value).stem != value)
    return option in INPUTS or (option == "rule" and is_path)


def python_only(description: str) -> str:
    """What stands for a value that no settings file can hold. No option accepts it, so it is never mistaken."""
    return f"<Python: {description}>"


def is_python_only(value: object) -> bool:
    """Whether it is from `python_only`."""
    return isinstance(value, str) and value.startswith(python_only("")[:-1])


def _as_toml_value(value: Any) -> Any:
    if hasattr(value, "tolist"):  # From NumPy or JAX.
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _as_toml_value(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_toml_value(item) for item in value]
    if isinstance(value, str | int | float):
        return value
    return python_only(getattr(value, "__name__", type(value).__name__))


def checksum(data: Any) -> str | None:
    """The SHA-256 of a file's bytes, or of a DataFrame as CSV. A pipe has none, since it can be read only once."""
    if hasattr(data, "to_csv"):
        return hashlib.sha256(data.to_csv(index=False).encode(errors="replace")).hexdigest()
    if not isinstance(data, str | os.PathLike) or not os.path.isfile(data):
        return None
    with open(data, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class _Input(NamedTuple):
    """A file of data, wherever the working folder may be by the time that the record is written."""

    path: Path
    is_relative: bool

    def seen_from(self, folder: Path) -> str:
        """A path that was given as relative stays so, and then a project can be moved as a whole."""
        stays_relative = self.is_relative and self.path.drive == folder.resolve().drive
        return Path(os.path.relpath(self.path, folder.resolve()) if stays_relative else self.path).as_posix()


@dataclasses.dataclass(frozen=True)
class RunRecord:
    """A command's options by their names in Python. One that was not given, and has no default, is None."""

    command: str
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    checksums: Mapping[str, str | None] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, command: str, **options: Any) -> Self:
        """As the run begins, since its data may change before it ends."""
        inputs = [name for name, value in options.items() if names_a_file(name, value)]
        checksums = {f"{name}_sha256": checksum(options[name]) for name in inputs}
        for name in inputs:
            if isinstance(given := options.get(name), str | os.PathLike):
                path = Path(given)  # A link keeps its own name, which may be the stock's.
                options[name] = _Input(path.parent.resolve() / path.name, not path.is_absolute())
        return cls(command, options, checksums)

    @property
    def inputs(self) -> list[Path]:
        """The files that the run reads."""
        return [value.path for value in self.options.values() if isinstance(value, _Input)]

    def as_command(self, command: str, **more: Any) -> Self:
        """For a run that goes on from this one."""
        added = self.of(command, **more)
        return type(self)(command, {**self.options, **added.options}, {**self.checksums, **added.checksums})

    def as_toml(self, folder: Path) -> bytes:
        """The file that belongs in this folder."""
        about = {"format": FORMAT, "command": self.command, "version": jaxpomdp.__version__}
        values = {
            name: value.seen_from(folder) if isinstance(value, _Input) else _as_toml_value(value)
            for name, value in {**self.checksums, **self.options}.items()
            if value is not None
        }
        unset = ", ".join(name for name, value in self.options.items() if value is None)
        text = f"# Not given: {unset}.\n" * bool(unset) + tomli_w.dumps(
            about | {"date": datetime.date.today()} | values
        )
        return text.encode(errors="backslashreplace")


def read_settings(path: Path) -> dict[str, Any]:
    """A record, or a file of options that was written by hand. A key may be spelt as its flag is.

    Its paths are returned as seen from the working folder.
    """
    try:
        stored = tomllib.loads(decode(read_limited(path, _MAX_BYTES)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}; write text in quotes, and a Windows path in single ones"
        ) from error
    settings = {"priors" if name == "prior" else name.replace("-", "_"): value for name, value in stored.items()}
    if len(settings) < len(stored):
        raise InputError(f"{path} gives an option twice, in two spellings; keep one")
    if (found := settings.get("format", FORMAT)) not in range(1, FORMAT + 1):
        raise InputError(f"{path} has format {found!r}, but this jaxpomdp reads only up to {FORMAT}; upgrade it")
    for name, value in settings.items():
        if isinstance(value, str) and (name == "out" or names_a_file(name, value)):
            settings[name] = str(path.parent / Path(value).expanduser())
    return settings


def last_years(folder: Path) -> dict[str, Any]:
    """The options that advice takes over from the folder of earlier advice."""
    if not (folder / NAME).is_file() or (stored := read_settings(folder / NAME)).get("command") != "advise":
        raise InputError(
            f"previous is {folder}, which has no {NAME} from advise; name last year's output folder or, if an earlier "
            "release wrote it, give --last-quota"
        )
    return {name: value for name, value in stored.items() if name not in YEARLY}


def superseded(stored: Mapping[str, Any], given: Mapping[str, Any]) -> set[str]:
    """The stored options that those given now set aside: limits that are turned off, and another rule's multiplier."""
    names = set(LIMITS) if given.get("precautionary") is False else set()
    is_another_rule = given.get("rule") is not None and given["rule"] != stored.get("rule")
    return (names | {"multiplier"} if is_another_rule else names) - given.keys()
