"""Schedules: the block sizes and the style of loop with which each algorithm runs.

A *decision* is a conditional, or a test of a loop whose length depends on data. A GPU asks the host about each. A
*step* is one pass through a loop of fixed length, and launches its own kernels. Both are nearly free on a CPU, which
therefore works in blocks that fit its cache and skips all that it can. An accelerator does more arithmetic, in fewer
and larger products.

A schedule may change a heuristic's choices, and the order of a sum. No proof depends on it.
"""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxpomdp.errors import check_choice
from jaxpomdp.numerics import devices

VARIABLE = "JAXPOMDP_SCHEDULE"


class Schedule(NamedTuple):
    """The parameters that differ between a CPU and an accelerator."""

    name: str
    prunes: bool  # Whether to take decisions that only save arithmetic, such as skipping actions that cannot win.
    block_elements: int  # About the most numbers in one step's largest array, unless a single item has more.
    steps_per_test: int  # Of a loop whose steps are cheap, and whose length depends on data.
    points_per_pick: int  # Belief points that are chosen in one step.
    members_in_lockstep: int  # The most of a sweep that a device works on together.

    def block_size(self, items: int, elements: int = 1) -> int:
        """How many of these items to take at once, if each needs this many numbers. Blocks are as even as can be."""
        blocks = -(-items // max(1, self.block_elements // max(1, elements)))
        return -(-items // max(1, blocks))


CPU = Schedule("cpu", prunes=True, block_elements=1, steps_per_test=1, points_per_pick=1, members_in_lockstep=1)
ACCELERATOR = Schedule(
    "accelerator", prunes=False, block_elements=2**24, steps_per_test=8, points_per_pick=4, members_in_lockstep=64
)
_BY_NAME = {schedule.name: schedule for schedule in (CPU, ACCELERATOR)}

_chosen = jax.make_user_context()  # JAX traces a function afresh for each value of this.


def chosen() -> Schedule | None:
    """What `use` was given in this thread, if anything."""
    return _BY_NAME.get(_chosen.value)


def current() -> Schedule:
    """The one in `use`; or else that named by `JAXPOMDP_SCHEDULE`; or else the default device's."""
    if in_use := chosen():
        return in_use
    if name := os.environ.get(VARIABLE):
        check_choice(VARIABLE, name, _BY_NAME)
        return _BY_NAME[name]
    return CPU if devices.is_on_cpu() else ACCELERATOR


def use(schedule: Schedule | None) -> contextlib.AbstractContextManager[Any]:
    """Within the block, this thread runs by this schedule. With None, it runs by the usual one."""
    return _chosen(schedule and schedule.name)


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Within the block, work goes to the host's CPU and runs by its schedule. That suits long chains of small steps."""
    host = devices.host_cpu()
    with contextlib.ExitStack() as settings:
        if host is not None:
            settings.enter_context(use(CPU))
            if host != devices.default_device():
                settings.enter_context(jax.default_device(host))
        yield
