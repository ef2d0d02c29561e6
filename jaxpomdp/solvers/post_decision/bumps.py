"""Bumps: the basis beliefs into which the upper bound decomposes a posterior.

Each *level* has one bell-shaped profile h(0), h(1), ..., which sums to one and is zero beyond a
finite length. The bump at *position* c has that profile hanging down from the state c·stride:

    φ_c(s) = h(c·stride − s) for 0 < s ≤ c·stride, and 0 elsewhere.

What would lie at or below state zero is cut off. So |φ_c| ≤ 1 never falls as c rises, and φ_0 is
empty; take φ_c to be empty for c < 0 too. The upper bound needs two facts from this module, and
both hold for any profile that is positive from h(0) to its end, whatever its width.

**Shifting.** Action a moves mass from the state e + a·stride to e, for every e > 0, and
φ_c(e + a·stride) = h((c − a)·stride − e) = φ_{c−a}(e). The rest of the mass lands on zero, so

    shift_a(φ_c) = φ_{c−a} + (|φ_c| − |φ_{c−a}|)·δ_0:

another bump of the same level, plus a non-negative mass at zero. This holds in floating point
too, since all bumps of a level hold copies of the same numbers.

**Decomposing.** For any belief b, `decompose` finds weights w ≥ 0 on the bumps j of all levels with

    b = Σ_j w_j·φ_j + r,   r ≥ 0 at every state.

The *remainder* r is a sum of point masses. A smaller one tends to give a tighter bound, but even
w = 0 is valid.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics.arrays import dot, indices, normalise
from jaxpomdp.numerics.windows import sliding_minimum

# Added to denominators. It also exceeds all that a float32 sum can lose to underflow, about 1e-38 a term.
_TINY = 1e-30
# States with less than this share of a belief get no bumps, which keeps the rest far from underflow.
_NEGLIGIBLE_SHARE = 1e-12

# The constants below are heuristic: they affect only how much of a belief the bumps take up.
_MIN_WIDTH = 0.3  # In states. Keeps a profile well defined when the beliefs have no spread at all.
_WIDE_TRUNCATION = 3.0  # Standard deviations from a profile's centre to its ends.
_NARROW_TRUNCATIONS = (2.0, 1.5)  # The same for the last two levels, which must fit into what the others leave.
_MIN_VARIANCE_RATIO = 1.02  # A level is used only for beliefs whose variance exceeds its own by this factor.
_MAX_SHARPENING = 40  # Caps the exponent in `_initial_weights`, which diverges as the two variances meet.
_MAX_OVERSHOOT = 100  # Keeps the fourth power in `_balance` finite where the target is zero.
_MAX_GROWTH = 1e3  # Keeps a weight finite where the mixture is zero.
_BALANCING_PASSES = 3
_FEASIBILITY_PASSES = 2  # One makes the mixture fit, so there must be one. The next takes up room that it freed.


def make_bumps(widths: Float[Array, " level"], states: int, stride: int) -> Float[Array, "level position state"]:
    """The bumps φ, with truncated normal profiles of these standard deviations (in states, widest first)."""
    depth = jnp.arange(states, dtype=widths.dtype)  # The argument of h: states below the bump's top.
    top = indices(states)[::stride, None]
    state = indices(states)[None, :]

    def make_level(width: Float[Array, ""], truncation: Float[Array, ""]) -> Float[Array, "position state"]:
        span = jnp.clip(jnp.round(2 * truncation * width), 1, states - 1)
        profile = normalise(jnp.where(depth <= span, jnp.exp(-0.5 * ((depth - span / 2) / width) ** 2), 0))
        return jnp.where((state > 0) & (state <= top), profile[jnp.maximum(top - state, 0)], 0)

    wide_levels = widths.size - len(_NARROW_TRUNCATIONS)
    truncations = jnp.array([_WIDE_TRUNCATION] * wide_levels + list(_NARROW_TRUNCATIONS), widths.dtype)
    return jax.vmap(make_level)(jnp.maximum(widths, _MIN_WIDTH), truncations)


def standard_deviations(beliefs: Float[Array, "belief state"]) -> Float[Array, " belief"]:
    """Each belief's standard deviation in states, given that the state is not zero."""
    state = jnp.arange(beliefs.shape[1], dtype=beliefs.dtype)[None, :]
    conditional = normalise(jnp.where(state > 0, beliefs, 0))
    mean = (conditional * state).sum(1, keepdims=True)
    return jnp.sqrt((conditional * (state - mean) ** 2).sum(1))


def decompose(
    beliefs: Float[Array, "belief state"], bumps: Float[Array, "level position state"], stride: int
) -> Float[Array, "belief bump"]:
    """Float32 weights w ≥ 0 with Σ_j w_j·φ_j ≤ b at every state, for each belief b.

    The levels take turns, widest first, each fitting under what the earlier ones left.

    The work is in float32, yet the inequality holds for the exact sum. Let u = 2⁻²⁴ be the unit
    roundoff and n the number of positions. A sum of n non-negative products cannot cancel, so its
    relative error is at most about n·u, however small the sum is. The factor `shrink` is
    1 − 4·(n + 16)·u, which outweighs one such sum and dozens of single roundings, such as the
    cast of the bumps to float32. It is used three times. At each state, with t the target that a
    level is given and m the exact mixture of the weights that it returns:

    1. `_fit_level` overshoots t by at most the rounding of one sum. Its weights are multiplied by
       `shrink`, so m ≤ t.
    2. The computed mixture is divided by `shrink` before it is subtracted, so at least m is taken
       away. The subtraction rounds once, so the next target is t' ≤ (1 + u)·(t − m).
    3. Hence m + t' ≤ (1 + u)·t, and all the levels' mixtures add up to at most (1 + u)^levels
       times the first target. That is b/|b| times `shrink`, which absorbs this factor and the
       roundings in normalising b and in scaling the weights back. The same computed |b| divides
       and multiplies, so its own error cancels.

    Only underflow escapes this argument, for numbers below float32's normal range of 1e-38.
    An error of that size is far inside the bound's allowance for rounding.
    """
    positions = bumps.shape[1]
    shrink = 1 - 2 * (positions + 16) * float(jnp.finfo(jnp.float32).eps)  # eps = 2u.
    shares = normalise(beliefs).astype(jnp.float32)
    first_target = jnp.where(shares > _NEGLIGIBLE_SHARE, shares * shrink, 0)
    variance = standard_deviations(first_target)[:, None] ** 2

    def take_level(
        target: Float[Array, "belief state"], level: Float[Array, "position state"]
    ) -> tuple[Float[Array, "belief state"], Float[Array, "belief position"]]:
        weights = _fit_level(target, variance, level, stride) * shrink
        next_target = jnp.maximum(target - dot(weights, level) / shrink, 0)
        return next_target, weights

    _, weights_by_level = jax.lax.scan(take_level, first_target, bumps.astype(jnp.float32))
    weights = weights_by_level.swapaxes(0, 1).reshape(len(beliefs), -1)
    return (weights.astype(beliefs.dtype) * beliefs.sum(1, keepdims=True)).astype(jnp.float32)


def _fit_level(
    target: Float[Array, "belief state"],
    variance: Float[Array, "belief 1"],
    level: Float[Array, "position state"],
    stride: int,
) -> Float[Array, "belief position"]:
    """Weights on one level's bumps whose mixture fills much of each target, and exceeds it only by rounding.

    Every step multiplies non-negative numbers, so no weight is negative. The fit rests on the last
    step alone; the earlier ones are heuristics that give it a good start.
    """
    unit_bumps = normalise(level)
    weights = _initial_weights(target, variance, level, unit_bumps)
    weights = jax.lax.fori_loop(
        0, _BALANCING_PASSES, lambda _, weights: _balance(weights, target, level, unit_bumps), weights
    )
    # The last bump is cut off least, so no bump covers more states than it does.
    length = (level[-1] > 0).sum(dtype=jnp.int32)
    return jax.lax.fori_loop(
        0, _FEASIBILITY_PASSES, lambda _, weights: _make_feasible(weights, target, level, length, stride), weights
    )


def _mixture(
    weights: Float[Array, "belief position"], level: Float[Array, "position state"]
) -> Float[Array, "belief state"]:
    """Σ_c w_c·φ_c, raised just enough to divide by."""
    return dot(weights, level) + _TINY


def _initial_weights(
    target: Float[Array, "belief state"],
    variance: Float[Array, "belief 1"],
    level: Float[Array, "position state"],
    unit_bumps: Float[Array, "position state"],
) -> Float[Array, "belief position"]:
    """Heuristic: deconvolve the target as if it were normal, with this variance.

    A normal target of variance σ² is a mixture of normal bumps of variance τ², with normal weights
    of variance σ² − τ². Blurring the target by a bump gives the variance σ² + τ², and raising a
    normal curve to the power p divides its variance by p. So take p = (σ² + τ²)/(σ² − τ²).
    """
    bump_mass = level.sum(1)[None, :]
    bump_variance = standard_deviations(level[-1:])[0] ** 2
    power = jnp.clip((variance + bump_variance) / jnp.maximum(variance - bump_variance, _TINY), 1, _MAX_SHARPENING)
    blurred = dot(target, level.T)
    peak = blurred.max(1, keepdims=True) + _TINY
    weights = jnp.exp(power * jnp.log(blurred / peak))  # `**` does not vectorise.
    weights = jnp.where((variance > _MIN_VARIANCE_RATIO * bump_variance) & (bump_mass > 0), weights, 0)
    # One expectation-maximisation step for mixture weights brings them to the target's scale.
    return weights * dot(target / _mixture(weights, level), unit_bumps.T)


def _balance(
    weights: Float[Array, "belief position"],
    target: Float[Array, "belief state"],
    level: Float[Array, "position state"],
    unit_bumps: Float[Array, "position state"],
) -> Float[Array, "belief position"]:
    """Heuristic: lower the bumps where the mixture overshoots the target, and raise the rest.

    Each weight is divided by the fourth-power mean of mixture/target under its bump. That is a
    soft form of `_make_feasible`, which divides by the maximum.
    """
    overshoot = jnp.minimum(_mixture(weights, level) / (target + _TINY), _MAX_OVERSHOOT)
    mean_fourth_power = dot(overshoot**4, unit_bumps.T) + 1e-8  # So no weight grows more than a hundredfold.
    return weights * jax.lax.rsqrt(jnp.sqrt(mean_fourth_power))


def _make_feasible(
    weights: Float[Array, "belief position"],
    target: Float[Array, "belief state"],
    level: Float[Array, "position state"],
    length: Int[Array, ""],
    stride: int,
) -> Float[Array, "belief position"]:
    """Rescale any non-negative weights so that their mixture lies under the target.

    Let ratio(s) = target(s)/mixture(s), and multiply each weight by the least ratio among the
    states that its bump covers. Every bump that covers s is then scaled by at most ratio(s), so

        Σ_c w'_c·φ_c(s) ≤ ratio(s)·Σ_c w_c·φ_c(s) = target(s).

    The caps and `_TINY` only lower the new weights.
    """
    ratio = jnp.minimum(target / _mixture(weights, level), _MAX_GROWTH)
    # Bump c lies within the `length` states that end at c·stride, and none covers state zero.
    ratio = jnp.where(indices(ratio.shape[1])[None, :] > 0, ratio, jnp.inf)
    least_ratio = sliding_minimum(ratio, length)[:, ::stride]
    return weights * jnp.minimum(least_ratio, _MAX_GROWTH)
