"""Options that several commands take."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpomdp.errors import InputError

_CURVES = "beverton-holt, logistic, fox, pella-tomlinson, ricker, allen, myers"

Curve = Annotated[str, typer.Option(metavar="NAME", help=f"One of {_CURVES}.")]
Growth = Annotated[str, typer.Option(metavar="NAME", help=f"One of {_CURVES}, gp, gp-bold, gp-curve.")]
SigmaM = Annotated[float, typer.Option("--sigma-m", help="The survey's lognormal error; 0.1 is about 10%.")]
Discount = Annotated[float, typer.Option(help="The weight of next year's catch.")]
Stock = Annotated[str | None, typer.Option(metavar="NAME", help="The stock, if the table has several.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Seed = Annotated[int, typer.Option(help="The seed of the random numbers.")]
Priors = Annotated[
    list[str] | None,
    typer.Option(
        "--prior",
        metavar="NAME=PRIOR",
        help="A prior in the data's units, such as 'K=lognormal(300,0.5)', 'depletion=uniform(0.8,1)' or m=2 to fix a "
        "value. Repeat it for several.",
    ),
]
Timing = Annotated[
    list[str] | None,
    typer.Option(
        "--timing",
        metavar="[INDEX=]SHARE",
        help="The share of the year gone when every index, or the named one, is observed; by default 0.",
    ),
]
_PRECAUTION = "Precautionary advice"
Precautionary = Annotated[
    bool | None,
    typer.Option(
        "--precautionary/--no-precautionary",
        help="Keep to limits on risk and on change. It is the default for a stock with an index, or with any limit.",
        rich_help_panel=_PRECAUTION,
    ),
]


def _limit(words: str) -> Any:
    return typer.Option(help=words, rich_help_panel=_PRECAUTION)


Risk = Annotated[float | None, _limit("The most discounted share of years below the limit; by default 0.05.")]
Limit = Annotated[float | None, _limit("That limit, as a share of Bmsy; by default 0.3.")]
MaxDecrease = Annotated[float | None, _limit("The largest cut unless the stock is low; by default 0.3. 1 is no limit.")]
MaxIncrease = Annotated[float | None, _limit("The largest rise; by default 0.2. inf is no limit.")]
LastQuota = Annotated[float | None, _limit("What those are shares of; by default the last catch.")]
Interval = Annotated[int | None, _limit("The years that each quota holds; by default 1.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]


def parse_assignments(assignments: list[str], example: str) -> dict[str, str]:
    """The text that arguments such as NAME=VALUE give to each name."""
    by_name: dict[str, str] = {}
    for assignment in assignments:
        name, equals, text = assignment.rpartition("=")
        if not equals or name.strip() in by_name:
            raise InputError(f"found {assignment!r}; give each parameter once, as in {example}")
        by_name[name.strip()] = text
    return by_name


def parse_priors(assignments: list[str] | None) -> dict[str, str] | None:
    """From the arguments of --prior."""
    return parse_assignments(assignments, "--prior 'r=lognormal(0.3,0.5)'") if assignments else None


def parse_timing(assignments: list[str] | None) -> float | dict[str, float] | None:
    """From the arguments of --timing: one share for all indices, or one for each that is named."""

    def share(text: str) -> float:
        try:
            return float(text)
        except ValueError:
            raise InputError(f"--timing has {text!r}; it takes a share of the year, such as 0.5") from None

    if not assignments:
        return None
    if len(assignments) == 1 and "=" not in assignments[0]:
        return share(assignments[0])
    return {name: share(text) for name, text in parse_assignments(assignments, "--timing trawl=0.75").items()}


def parse_number_list(name: str, text: str) -> list[float]:
    """The distinct numbers of a list such as 0,0.1,0.2, in their order. `name` is what an error calls the list."""
    values = []
    for word in text.split(","):
        try:
            values.append(float(word))
        except ValueError:
            culprit = repr(word) if text.strip() else "an empty list"
            raise InputError(f"{name} has {culprit}; it takes numbers between commas, such as 0.1,0.2") from None
    return list(dict.fromkeys(values))
