"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from jaxpomdp.errors import InputError

_CURVES = "beverton-holt, logistic, ricker, allen, myers"

Curve = Annotated[str, typer.Option(metavar="NAME", help=f"One of {_CURVES}.")]
Growth = Annotated[str, typer.Option(metavar="NAME", help=f"One of {_CURVES}, gp, gp-bold, gp-curve.")]
SigmaM = Annotated[float, typer.Option("--sigma-m", help="The survey's lognormal error; 0.1 is about 10%.")]
Discount = Annotated[float, typer.Option(help="The weight of next year's catch.")]
Stock = Annotated[str | None, typer.Option(metavar="NAME", help="The stock, if the table has several.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Seed = Annotated[int, typer.Option(help="The seed of the random numbers.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]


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
