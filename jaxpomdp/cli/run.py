"""The commands that write a folder: their shared options, `--settings`, and the record of what was given."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

import jaxpomdp
from jaxpomdp.cli import options, terminal
from jaxpomdp.errors import InputError, check_choice
from jaxpomdp.runs.folders import OutputFolder
from jaxpomdp.runs.settings import ABOUT_RUN, INPUTS, NAME, YEARLY, RunRecord, last_years, read_settings, superseded

if TYPE_CHECKING:
    from jaxpomdp.formats.stocks.layout import TableSource

# These say where and how a run is made and shown, and not what it computes.
_UNRECORDED = ("out", "json", "coordinator", "num_processes", "process_id")
_STORED = "jaxpomdp.settings"  # Where the context keeps the file's contents.
_DEFAULTS, _LAST_YEARS = "jaxpomdp.defaults", "jaxpomdp.previous"  # And those of each file, as they would be typed.


class Run(NamedTuple):
    """What a command was given, by flags and by its settings file together."""

    given: dict[str, Any]
    record: RunRecord

    def options(self, group: Collection[str], **replaced: Any) -> dict[str, Any]:
        """The values of those in the group that this command has."""
        return {name: self.given[name] for name in group if name in self.given} | replaced

    def table(self, file: Path) -> "TableSource":
        """The file, with the options for reading it."""
        from jaxpomdp.formats.stocks.layout import TableSource

        return TableSource(file, **self.options(options.READING))

    def folder(self, path: Path, names: Collection[str]) -> OutputFolder:
        """Checked for files of these names."""
        folder = OutputFolder(path, self.record)
        folder.check(names)
        return folder


def _note(text: str) -> None:
    print(f"note: {terminal.plain(text)}", file=sys.stderr)


def _as_typed(value: Any, is_repeated: bool = False) -> str | list[str]:
    """A value of a settings file as it would be typed, so that it meets the same checks as a flag's."""
    if not is_repeated:
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if isinstance(value, dict):
        return [f"{name}={_as_typed(item)}" for name, item in value.items()]
    return list(map(str, value if isinstance(value, list) else [value]))


def _as_defaults(context: typer.Context, path: Path, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a file's options that the command has, checked."""
    commands: Any = context.find_root().command
    known = {parameter.name for command in commands.commands.values() for parameter in command.params}
    own: dict[Any, Any] = {parameter.name: parameter for parameter in context.command.params}
    defaults = {}
    for name in stored.keys() - ABOUT_RUN:
        check_choice(f"option in {path}", name, sorted(known - {"settings"}))
        # Another command's default must not shorten the quotas of the procedures that `evaluate` tests.
        is_borrowed = (name, stored[name]) == ("interval", 1) and stored.get("command") in ("advise", "portfolio")
        if (parameter := own.get(name)) is not None and not is_borrowed:
            defaults[name] = _as_typed(stored[name], parameter.multiple or parameter.nargs < 0)
            try:
                if not parameter.is_eager:  # Its callback would take the value for a flag's.
                    parameter.process_value(context, defaults[name])
            except typer.BadParameter as error:
                raise InputError(f"{name} in {path}: {error.message}") from error
    if unused := [name for name in stored if name not in (*own, *ABOUT_RUN)]:
        _note(f"{context.info_name} has no use for these in {path}: {', '.join(unused)}.")
    return defaults


def _set_defaults(context: typer.Context) -> None:
    """A flag overrides the settings file, and that overrides last year's. A record's own year then counts no more."""
    defaults = context.meta.get(_DEFAULTS, {})
    if _LAST_YEARS in context.meta and "command" in context.meta.get(_STORED, {}):
        defaults = {name: value for name, value in defaults.items() if name not in YEARLY}
    earlier = context.meta.get(_LAST_YEARS, {})
    context.default_map = {name: earlier[name] for name in earlier.keys() - superseded(earlier, defaults)} | defaults


def _take_settings(context: typer.Context, path: Path | None) -> None:
    if path is not None:
        context.meta[_STORED] = read_settings(path)
        context.meta[_DEFAULTS] = _as_defaults(context, path, context.meta[_STORED])
        _set_defaults(context)


def take_last_years(context: typer.Context, folder: Path | None) -> Path | None:
    """The callback of `--previous`. A record that names the folder has all that it took from there already."""
    if folder is not None and not (_from_file(context, "previous") and "command" in context.meta[_STORED]):
        context.meta[_LAST_YEARS] = _as_defaults(context, Path(folder, NAME), last_years(Path(folder)))
        _set_defaults(context)
    return folder


def _from_file(context: typer.Context, name: str) -> bool:
    return getattr(context.get_parameter_source(name), "name", None) == "DEFAULT_MAP"


def _combined(context: typer.Context, given: dict[str, Any]) -> dict[str, Any]:
    """A flag replaces only the prior or the timing that it names. Some flags set a file's other options aside."""
    stored = context.default_map or {}
    if "priors" in given:
        given["priors"] = options.parse_priors(stored.get("priors")) | options.parse_priors(given["priors"]) or None
        timing = options.parse_timing(given["timing"])
        if options.OTHERS not in timing:
            timing = options.parse_timing(stored.get("timing")) | timing
        given["timing"] = timing[options.OTHERS] if timing.keys() == {options.OTHERS} else timing or None
    flags = {name: value for name, value in given.items() if value is not None and not _from_file(context, name)}
    kept = {"interval"} if context.info_name == "evaluate" else set()  # There it is every procedure's.
    set_aside = superseded(stored, flags) - kept
    given |= {name: options.DECIDING[name].default for name in set_aside if _from_file(context, name)}
    for name in INPUTS:
        if _from_file(context, name) and not given[name].exists():
            remedy = "name the table after the command" if name == "file" else f"give --{name.replace('_', '-')}"
            raise InputError(f"the settings file's {name} is {given[name]}, which is not there; {remedy}")
    return given


def _note_differences(context: typer.Context, record: RunRecord) -> None:
    """Of a run that cannot be expected to give the recorded one's tables."""
    stored = context.meta.get(_STORED, {})
    if (version := stored.get("version", jaxpomdp.__version__)) != jaxpomdp.__version__:
        _note(f"The settings are from jaxpomdp {version}, and this is {jaxpomdp.__version__}.")
    if changed := [name for name, now in record.checksums.items() if stored.get(name, now) != now]:
        _note(f"The data are not those of the recorded run: {', '.join(changed)} differs.")
    kept = [name for name in (*YEARLY[:-1], "index_file", "se_file") if _from_file(context, name)]
    if kept and (changed or _LAST_YEARS in context.meta):
        defaults = context.default_map or {}
        _note(f"Check that these still apply: {', '.join(f'{name} = {defaults[name]}' for name in kept)}.")


def _as_parameter(name: str, option: options.Option, **more: Any) -> inspect.Parameter:
    flag = typer.Option(option.flag or f"--{name.replace('_', '-')}", metavar=option.metavar, help=option.help, **more)
    annotation: Any = Annotated[option.value_type | None, flag]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=annotation)


def recorded(*groups: Mapping[str, options.Option]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command `--settings`, and each option of the groups that it does not declare itself.

    Its first parameter receives the `Run`, which holds them all.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        _, *own = inspect.signature(command).parameters.values()
        names = [parameter.name for parameter in own]

        @functools.wraps(command)
        def wrapper(context: typer.Context, settings: Path | None, **arguments: Any) -> None:
            given = _combined(context, arguments)
            recordable = {name: value for name, value in given.items() if name not in _UNRECORDED}
            record = RunRecord.of(command.__name__, **recordable)
            _note_differences(context, record)
            command(Run(given, record), **{name: given[name] for name in names})

        # Typer finds a command's options in its signature and its annotations, so both are replaced.
        settings = options.Option(Path, "FILE", "Repeat a run from its settings.toml. Any other flag overrides that.")
        parameters = [
            inspect.Parameter("context", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=typer.Context),
            *own,
            _as_parameter("settings", settings, is_eager=True, callback=_take_settings),
            *(_as_parameter(name, option) for group in groups for name, option in group.items() if name not in names),
        ]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate
