"""The options that start a command as one of several processes."""

from typing import Annotated

import typer

Coordinator = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where process 0 listens. Not needed under Slurm.")
]
NumProcesses = Annotated[int | None, typer.Option(min=1, help="How many processes share the work.")]
ProcessId = Annotated[int | None, typer.Option(min=0, help="This process's number, from 0.")]
