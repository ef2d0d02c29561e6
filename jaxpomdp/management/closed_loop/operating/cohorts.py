"""A stock's schedules at age, with the catch and the equilibria that they lead to.

At each age, N is the number at the start of the year, M the natural mortality, s the selectivity and w the weight. The
fishing mortality F gives the total mortality Z = M + F·s. The last age is a plus group, which keeps its survivors.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpomdp.management.closed_loop.operating.protocol import ByReplicate
from jaxpomdp.numerics.compiling import jit
from jaxpomdp.numerics.loops import repeat_while
from jaxpomdp.numerics.roots import bisect

MAX_FISHING = 5.0  # The most F that a fleet can exert, as in Fischer, De Oliveira and Kell (2020).
_LIMIT_RECRUITMENT = 0.7  # Blim is the spawning stock that gives this share of the unfished recruitment, likewise.
_FISHING_GRID = np.geomspace(1e-4, 1e3, 300)  # Equilibria are bracketed on this before they are refined.
_LAST_STEP = 3e-3  # The search for F ends with a step below this share of F, which leaves an error of its square.
_LEAST_SLOPE = 1e-30  # Stands for that of the catch from an empty sea.

AtAge = Float[Array, "age replicate"]  # With replicates last, a sum over ages adds whole rows, which a CPU does best.


class Schedules(NamedTuple):
    """What is the same in every year. Each is a column, so broadcasts over replicates."""

    natural_mortality: Float[Array, "age 1"]
    weight: Float[Array, "age 1"]
    maturity: Float[Array, "age 1"]
    selectivity: Float[Array, "age 1"]
    spawning_time: Float[Array, ""]  # The share p of the year that has gone by then.

    def total_mortality(self, fishing: ByReplicate) -> AtAge:
        """Z."""
        return self.natural_mortality + fishing[None, :] * self.selectivity

    def caught(self, numbers: AtAge, fishing: ByReplicate) -> AtAge:
        """Baranov's equation, in numbers: N·(F·s/Z)·(1 − e^−Z)."""
        total = self.total_mortality(fishing)
        return numbers * (fishing[None, :] * self.selectivity / total * (1 - jnp.exp(-total)))

    def catch(self, numbers: AtAge, fishing: ByReplicate) -> ByReplicate:
        """The same in weight, over all ages."""
        return (self.weight * self.caught(numbers, fishing)).sum(0)

    def spawners(self, numbers: AtAge, fishing: ByReplicate) -> ByReplicate:
        """The spawning stock S = Σ w·maturity·N·e^(−p·Z)."""
        surviving = jnp.exp(-self.spawning_time * self.total_mortality(fishing))
        return (self.weight * self.maturity * numbers * surviving).sum(0)

    def aged(self, numbers: AtAge, fishing: ByReplicate, recruits: ByReplicate) -> AtAge:
        """Next year's numbers."""
        survivors = numbers * jnp.exp(-self.total_mortality(fishing))
        return jnp.concatenate([recruits[None], survivors[:-2], survivors[-2:-1] + survivors[-1:]])

    def per_recruit(self, fishing: ByReplicate) -> AtAge:
        """The numbers at equilibrium, with one recruit a year."""
        total = self.total_mortality(fishing)
        reaching = jnp.exp(total - total.cumsum(0))
        return reaching.at[-1].divide(-jnp.expm1(-total[-1]))


class _Search(NamedTuple):
    fishing: ByReplicate
    is_open: Bool[Array, " replicate"]


def _newton_step(schedules: Schedules, numbers: AtAge, target: ByReplicate, fishing: ByReplicate) -> ByReplicate:
    """F + (target − C(F))/C′(F), within the fleet's limit."""
    # With d = (1 − e^−Z)/Z:    C = F·Σ w·s·N·d,    C′ = Σ w·s·N·[d + (F·s/Z)·(e^−Z − d)].
    total = schedules.total_mortality(fishing)
    survival, per_total = jnp.exp(-total), 1 / total
    dying, fished_share = (1 - survival) * per_total, fishing[None, :] * schedules.selectivity * per_total
    exposed = schedules.weight * schedules.selectivity * numbers
    catch = fishing * (exposed * dying).sum(0)
    slope = jax.lax.stop_gradient((exposed * (dying + fished_share * (survival - dying))).sum(0))
    return jnp.minimum(fishing + (target - catch) / jnp.maximum(slope, _LEAST_SLOPE), MAX_FISHING)


def fishing_for(schedules: Schedules, numbers: AtAge, target: ByReplicate) -> ByReplicate:
    """The F that takes the target, to about nine digits, or `MAX_FISHING` if that takes less.

    The catch is concave in F, so Newton's method rises from zero to the root and never passes it. Near the root each
    step doubles the correct digits, so only the last needs the working precision, and the search runs in float32. That
    step alone is differentiated, which gives the derivative of the root.
    """
    rough = jax.tree.map(lambda values: jax.lax.stop_gradient(values).astype(jnp.float32), (schedules, numbers, target))
    rough_step = functools.partial(_newton_step, rough[0], rough[1], rough[2])

    def improve(search: _Search) -> _Search:
        fishing = jnp.where(search.is_open, rough_step(search.fishing), search.fishing)
        return _Search(fishing, fishing - search.fishing > _LAST_STEP * fishing)

    first = _Search(rough_step(jnp.zeros(1, jnp.float32)), jnp.ones(target.shape, bool))
    near = repeat_while(lambda search: search.is_open.any(), improve, first)
    return _newton_step(schedules, numbers, target, near.fishing.astype(target.dtype))


class Equilibria(NamedTuple):
    """The Beverton-Holt recruitment α·S/(β + S), and the reference points that it gives without noise."""

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    msy: Float[Array, ""]
    b_msy: Float[Array, ""]
    f_msy: Float[Array, ""]
    f_crash: Float[Array, ""]  # Infinite if enough fish spawn before any fishing can reach them.
    b_lim: Float[Array, ""]


@jit(work="brief")
def equilibria(schedules: Schedules, steepness: Float[Array, ""], unfished: Float[Array, ""]) -> Equilibria:
    """From the steepness h, the share of the unfished recruitment that a fifth of the unfished stock S₀ gives."""

    def spawners_per_recruit(fishing: ByReplicate) -> ByReplicate:
        return schedules.spawners(schedules.per_recruit(fishing), fishing)

    # β = S₀·(1 − h)/(5h − 1). With φ spawners per recruit, the stock settles at S = α·φ − β.
    beta = unfished * (1 - steepness) / (5 * steepness - 1)
    alpha = (unfished + beta) / spawners_per_recruit(jnp.zeros(1, unfished.dtype))[0]

    def stock(fishing: ByReplicate) -> ByReplicate:
        return alpha * spawners_per_recruit(fishing) - beta

    def catch(fishing: ByReplicate) -> ByReplicate:
        recruits = stock(fishing) / spawners_per_recruit(fishing)
        return recruits * schedules.catch(schedules.per_recruit(fishing), fishing)

    def catch_slope(fishing: ByReplicate) -> ByReplicate:
        return jax.jvp(catch, (fishing,), (jnp.ones_like(fishing),))[1]

    grid = jnp.asarray(_FISHING_GRID, unfished.dtype)
    persists = stock(grid) > 0
    crashed = persists.argmin(keepdims=True)
    f_crash = jnp.where(persists.all(), jnp.inf, bisect(stock, jnp.zeros_like(grid[crashed]), grid[crashed]))
    best = jnp.where(persists & (grid <= MAX_FISHING), catch(grid), 0).argmax(keepdims=True)
    f_msy = bisect(catch_slope, grid[jnp.maximum(best - 1, 0)], jnp.minimum(grid[best + 1], MAX_FISHING))

    share_of_alpha = _LIMIT_RECRUITMENT * unfished / (beta + unfished)
    b_lim = beta * share_of_alpha / (1 - share_of_alpha)
    return Equilibria(alpha, beta, catch(f_msy)[0], stock(f_msy)[0], f_msy[0], f_crash[0], b_lim)
