"""The public interface as plain values, and the ways in which a later one can break a program written against it.

To pin a release: python -m tests.released.interface > tests/released/COMMIT.json
"""

import dataclasses
import inspect
import json

import typer

import jaxpomdp as jp
from jaxpomdp.cli.main import app
from jaxpomdp.problems.grids import Grids

# Users receive these but never make them, so their constructors are no part of the interface.
RESULTS = (
    *("MDPSolution", "AverageSolution", "POMDPSolution", "PassivePolicies", "FilePolicy", "Progress"),
    *("Simulation", "LongRun", "Learning", "Sweep", "TunedRule", "Fit", "Advice", "PrecautionaryAdvice", "ClosedLoop"),
    *("ConstrainedMDPSolution", "ConstrainedPOMDPSolution", "Frontier", "FittedProblem", "ModelValues"),
    *("PolicyGraph", "SurveyValues"),
)
_REQUIRED = "<required>"
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters(function):
    """Each parameter's kind and default, in order."""

    def default(value):
        return _REQUIRED if value is inspect.Parameter.empty else getattr(value, "__name__", repr(value))

    listed = inspect.signature(function).parameters.values()
    return {parameter.name: f"{parameter.kind.name} {default(parameter.default)}" for parameter in listed}


def _attributes(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return sorted({name for name in [*fields, *dir(cls)] if not name.startswith("_")})


def _options(command):
    """Each flag, and each positional argument by its place, with its default."""
    options, place = {}, 0
    for parameter in command.params:
        positional = parameter.param_type_name == "argument"
        place += positional
        for name in [f"argument {place}"] if positional else [*parameter.opts, *parameter.secondary_opts]:
            options[name] = _REQUIRED if parameter.required else str(parameter.default)
    return options


def describe():
    """The interface of the code as it stands."""
    items = {name: getattr(jp, name) for name in jp.__all__}
    classes = {name: item for name, item in items.items() if inspect.isclass(item)} | {"Grids": Grids}
    callables = {name: item for name, item in items.items() if name not in (*RESULTS, "InputError")}
    for name, cls in classes.items():
        for method, function in inspect.getmembers(cls, inspect.isfunction):
            if not method.startswith("_") or method in ("__call__", "__getitem__"):
                callables[f"{name}.{method}"] = function
    root = typer.main.get_command(app)
    return {
        "callables": {name: parameters(item) for name, item in sorted(callables.items())},
        "attributes": {name: _attributes(cls) for name, cls in sorted(classes.items())},
        "commands": {name: _options(command) for name, command in {"jaxpomdp": root, **root.commands}.items()},
    }


def signature_breaks(old, new):
    """Why a call that the old parameters took could fail or change its meaning. Optional additions are no break."""
    for place, (name, description) in enumerate(old.items()):
        kind, default = description.split(" ", 1)
        if kind.startswith("VAR_"):
            if not any(other.startswith(kind) for other in new.values()):
                yield f"no longer takes any {name}"
        elif name not in new:
            yield f"lost {name}"
        else:
            new_kind, new_default = new[name].split(" ", 1)
            if kind in _POSITIONAL and list(new).index(name) != place:
                yield f"moved {name}"
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"made {name} {new_kind}"
            if default not in (_REQUIRED, new_default):
                yield f"changed the default of {name} from {default} to {new_default}"
    for name, description in new.items():
        if name not in old and description.endswith(_REQUIRED) and not description.startswith("VAR_"):
            yield f"requires {name}"


def option_breaks(old, new):
    """The same for a command."""
    for name, default in old.items():
        if name not in new:
            yield f"lost {name}"
        elif default not in (_REQUIRED, new[name]):
            yield f"changed the default of {name} from {default} to {new[name]}"
    yield from (f"requires {name}" for name, default in new.items() if name not in old and default == _REQUIRED)


def breaks(released, present):
    """Every break, in words."""
    comparisons = {
        "callables": signature_breaks,
        "attributes": lambda old, new: (f"lost {name}" for name in old if name not in new),
        "commands": option_breaks,
    }
    for section, compare in comparisons.items():
        for name, old in released[section].items():
            new = present[section].get(name)
            yield from [f"{name} is gone"] if new is None else (f"{name} {fault}" for fault in compare(old, new))


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
