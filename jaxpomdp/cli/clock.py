"""When the command began, from which its timeout counts."""

import time

_process_start: float | None = None


def count_from_process_start() -> None:
    """For the console script. Until now the process has only been loading code, so its processor time is its age."""
    global _process_start
    _process_start = time.monotonic() - time.process_time()


def start_time() -> float:
    """By `time.monotonic`. A command that is run from within Python begins now."""
    return time.monotonic() if _process_start is None else _process_start
