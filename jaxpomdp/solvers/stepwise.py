"""A compiled solver between its steps, for a caller that decides when they are taken."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxpomdp.problems.models import Problem
from jaxpomdp.solvers import stopping
from jaxpomdp.solvers.stopping import Convergence, Driver, Limits, Step, Stopgap


class Stepwise(eqx.Module):
    """All that a solve needs to go on. It is a pytree, so a batch of solves can be advanced with `vmap`."""

    problem: Problem
    limits: Limits
    state: Any
    convergence: Convergence
    step: Step[Any] = eqx.field(static=True)
    answer_of: Callable[["Stepwise"], Any] = eqx.field(static=True)
    batch: int | None = eqx.field(static=True, default=1)  # As for `Driver.run`.
    view: Any = None  # What a step is given in place of the problem, if anything.

    @property
    def is_running(self) -> Bool[Array, ""]:
        """Whether another step is wanted."""
        return self.convergence.code == stopping.RUNNING

    @property
    def answer(self) -> Any:
        """The best policy so far, in the solver's own form."""
        return self.answer_of(self)

    def advance(self) -> Self:
        """After one more batch of steps, unless the solver has stopped."""
        if self.batch is not None and self.batch > 1:
            return self._after(stopping.in_batches(self.step, self.batch))
        # A loop of one step would do the same, but under `vmap` it holds two more copies of the state.
        return jax.tree.map(functools.partial(jnp.where, self.is_running), self._after(self.step), self)

    def finish(self, driver: Driver, stopgap: Stopgap[Any] | None = None) -> Self:
        """After all the steps that the driver allows. `stopgap` is as for `Driver.follow`."""
        return self._after(functools.partial(driver.run, self.step, batch=self.batch, stopgap=stopgap))

    def _after(self, steps: Callable[..., tuple[Any, Convergence]]) -> Self:
        problem = self.problem if self.view is None else self.view
        state, convergence = steps(problem, self.limits, self.state, self.convergence)
        return dataclasses.replace(self, state=state, convergence=convergence)
