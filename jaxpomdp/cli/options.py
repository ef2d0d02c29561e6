"""Options that several commands take, by their names in Python and in a settings file."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from jaxpomdp.errors import InputError
from jaxpomdp.management import rules

OTHERS = "*"  # In `timing`, every index that is not named.
CURVES = "beverton-holt, logistic, fox, pella-tomlinson, ricker, allen, myers"
STOCKS_HELP = (
    "A CSV, TSV or Excel table with columns year, catch, and biomass or index; optionally stock, and cv or se."
)

Table = Annotated[Path, typer.Argument(help=STOCKS_HELP)]
Stock = Annotated[str | None, typer.Option(metavar="NAME", help="The stock, if the table has several.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
# These are for the commands that try procedures on one stock.
Years = Annotated[int, typer.Option(help="The number of managed years.")]
Replicates = Annotated[int, typer.Option(help="The runs of each procedure in each case.")]
LAG_HELP = "How many of the last years' indices are not yet published."
Observe = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="The index that the procedures see, or biomass; by default the longest that is still running.",
    ),
]
LifeHistory = Annotated[
    str | None,
    typer.Option(
        metavar="linf=CM,k=X,a50=AGE",
        help="Add an age-structured case. It may also have t0, steepness and recruitment_sd.",
    ),
]
# These start a command as one of several processes.
Coordinator = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where process 0 listens. Not needed under Slurm.")
]
NumProcesses = Annotated[int | None, typer.Option(min=1, help="How many processes share the work.")]
ProcessId = Annotated[int | None, typer.Option(min=0, help="This process's number, from 0.")]


class Option(NamedTuple):
    """One of a group that `run.recorded` gives to a command."""

    value_type: Any
    metavar: str | None
    help: str
    default: Any = None
    flag: str | None = None  # If it is not the name.


FITTING = {
    "growth": Option(str, "NAME", f"One of {CURVES}, gp, gp-bold, gp-curve.", "beverton-holt"),
    "sigma_m": Option(float, "X", "The survey's lognormal error; 0.1 is about 10%.", 0.1),
    "order": Option(str, "NAME", "harvest-first, or growth-first as in JABBA.", "harvest-first"),
    "noise": Option(str, "NAME", "lognormal (mean one), lognormal-median as in JABBA, or normal.", "lognormal"),
    "priors": Option(
        list[str],
        "NAME=PRIOR",
        "A prior in the data's units, such as 'K=lognormal(300,0.5)', 'r=resilience(low)', "
        "'b_ratio_1990=lognormal(0.5,0.3)', m=2 to fix a value, or sigma_p=off. Repeat it for several.",
        flag="--prior",
    ),
    "timing": Option(
        list[str], "[INDEX=]SHARE", "The share of the year gone when every index, or the named one, is observed."
    ),
    "plain": Option(bool, None, "Fit a plain surplus-production model, as JABBA does.", False, "--plain/--no-plain"),
    "method": Option(str, "NAME", "fast or nuts to sample the posterior; map or mle for a single best fit.", "fast"),
    "chains": Option(int, "N", "The sampler's chains.", 4),
    "warmup": Option(int, "N", "The iterations of each that nuts discards.", 400),
    "draws": Option(int, "N", "The draws that are kept from each.", 500),
    "seed": Option(int, "N", "The seed of the random numbers.", 0),
}
LIMITS = {
    "risk": Option(float, "X", "The most that fishing may add to the share of years below the limit.", 0.05),
    "limit": Option(float, "X", "That limit, as a share of Bmsy.", 0.3),
    "max_decrease": Option(float, "X", "The largest cut, unless the stock is low. 1 is no limit.", 0.3),
    "max_increase": Option(float, "X", "The largest rise. inf is no limit.", 0.2),
    "last_quota": Option(float, "X", "The last advice, which those are shares of; by default the last catch."),
    "interval": Option(int, "N", "The years that each quota holds; by default 1, or the rule's own."),
}
ONE_STOCKS_OWN = {
    "reference_length": Option(float, "X", "For rfb and chr: the mean length of the catch that Fmsy would give."),
    "trigger": Option(float, "X", "For rfb, rb and chr: the index's trigger; by default 1.4 times its lowest."),
    "reference_until": Option(int, "YEAR", "The last year of the data that set the trigger and chr's harvest rate."),
}
DECIDING = {
    "rule": Option(
        str, "NAME|FILE", f"Who decides: {', '.join(rules.names())}, or a file from tune. By default, precautionary."
    ),
    "precautionary": Option(
        bool, None, "Hold the rule to the limits on risk and on change.", True, "--precautionary/--no-precautionary"
    ),
    "discount": Option(float, "X", "The weight of next year's catch.", 0.95),
    **LIMITS,
    "multiplier": Option(float, "X", "For rfb, 0.95 if k < 0.2 or 0.9 if k < 0.32. For rb and chr, by default 0.5."),
    **ONE_STOCKS_OWN,
}
FORECAST = {
    "for_year": Option(int, "YEAR", "The year of the quota; by default the first with no catch in the table."),
    "interim_catch": Option(float, "X", "The catch assumed for each year before it; by default, status-quo fishing."),
    "catches": Option(str, "LIST", "More catches to set beside the advice, such as 800,1000,1200."),
}
READING = {
    "year": Option(str, "COLUMN", "The column of years."),
    "biomass": Option(str, "COLUMN", "The column of absolute biomass."),
    "catch": Option(list[str], "COLUMN", "The column of catches. Repeat it to add up several."),
    "decimal": Option(str, "MARK", "The decimal mark, . or ,"),
    "catch_factor": Option(float, "X", "Multiply the catch, to put it in the biomass's units."),
    "sheet": Option(str, "NAME", "The workbook's sheet."),
    "encoding": Option(str, "NAME", "The text's encoding, such as cp1251."),
    "index": Option(list[str], "COLUMN", "A column to read as a relative index. Repeat it for several."),
    "index_file": Option(Path, "FILE", "A separate table of indices, as for JABBA."),
    "se_file": Option(Path, "FILE", "A table of those indices' standard errors, on the log scale."),
    "stock_column": Option(list[str], "COLUMN", "The column that names each row's stock. Repeat it if several do."),
    "effort": Option(str, "COLUMN", "A column of fishing effort. The catch divided by it is an index."),
    "se": Option(list[str], "[SERIES=]COLUMN", "A series' standard errors, on the log scale."),
    "sd": Option(list[str], "[SERIES=]COLUMN", "A series' standard errors, in its own units."),
    "cv": Option(list[str], "[SERIES=]COLUMN", "A series' coefficients of variation."),
    "timing_column": Option(list[str], "[INDEX=]COLUMN", "When an index was observed: a share or a decimal year."),
    "series_column": Option(str, "COLUMN", "Beside one column of values, the column that says what each is."),
    "value_column": Option(str, "COLUMN", "That column of values."),
}


def parse_assignments(assignments: list[str], example: str) -> dict[str, str]:
    """The text that arguments such as NAME=VALUE give to each name."""
    by_name: dict[str, str] = {}
    for assignment in assignments:
        name, equals, text = assignment.rpartition("=")
        if not equals or name.strip() in by_name:
            raise InputError(f"found {assignment!r}; give each parameter once, as in {example}")
        by_name[name.strip()] = text
    return by_name


def parse_priors(assignments: list[str] | None) -> dict[str, str]:
    """From the arguments of --prior."""
    return parse_assignments(assignments or [], "--prior 'r=lognormal(0.3,0.5)'")


def parse_timing(assignments: list[str] | None) -> dict[str, float]:
    """From the arguments of --timing. A share with no name is for the `OTHERS`."""
    named = [text if "=" in text else f"{OTHERS}={text}" for text in assignments or []]
    try:
        return {name: float(text) for name, text in parse_assignments(named, "--timing trawl=0.75").items()}
    except ValueError as error:
        raise InputError(f"--timing takes a share of the year, such as 0.5; {error}") from None


def parse_life_history(text: str | None) -> dict[str, float] | None:
    """From the argument of --life-history."""
    if text is None:
        return None
    example = "--life-history linf=85.6,k=0.19,a50=4.1"
    parts = parse_assignments(text.split(","), example)
    return {name: parse_number_list(f"the life history's {name}", value)[0] for name, value in parts.items()}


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
