"""Solving x = c + Mx in full, for answers that are used as they stand and not as the basis of a bound.

Restarted GMRES (`linear.fixed_point`) comes first. It can stall on a chain that moves one way, or that mixes slowly.
A slower method that cannot stall then takes over. Every function says whether it converged, or else gives NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.linear import LinearMap, fixed_point

_MOST_STEPS = 200_000
_SWEEPS_PER_CHECK = 50
_RESIDUAL_TOLERANCE = 16  # In units of ε·max|x|. It is twice the level at which `fixed_point` stops.
_STALL_FACTOR = 256  # A residual that has stopped falling is accepted up to this many times that level.
_OVERSHOOT = 8  # Conjugate gradients aim this many times lower, since their own residual drifts from the true one.
_ADJOINT_RTOL = 1e-8  # Relative to the adjoint system's largest constant. It limits the accuracy of gradients.

Unknowns = Float[Array, "*shape"]


class Solved(NamedTuple):
    """A solution, which is only an approximation unless it has converged."""

    solution: Unknowns
    converged: Bool[Array, ""]

    def or_nan(self) -> Unknowns:
        """For a caller that has no other way to report a failure."""
        return jnp.where(self.converged, self.solution, jnp.nan)


class _Iterate(NamedTuple):
    """An approximate solution."""

    steps: Int[Array, ""]
    solution: Unknowns
    residual: Unknowns  # c + Mx − x.


def _is_negligible(residual: Unknowns, solution: Unknowns, tolerance: Array | float) -> Bool[Array, ""]:
    rounding = _RESIDUAL_TOLERANCE * jnp.finfo(solution.dtype).eps * jnp.abs(solution).max()
    return jnp.abs(residual).max() <= jnp.maximum(tolerance, rounding)


def _solve(
    improve: Callable[[_Iterate], _Iterate],
    step: LinearMap,
    constant: Unknowns,
    guess: Unknowns,
    tolerance: Array | float,
) -> Solved:
    """GMRES; and then `improve`, from a residual that is measured afresh each time, until that is negligible."""

    def improve_and_check(loop: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        before, _ = loop
        steps, solution, _ = improve(before)
        residual = constant + step(solution) - solution
        # A small residual that has stopped falling is put down to rounding.
        is_small = _is_negligible(residual / _STALL_FACTOR, solution, 0)
        is_rounding = is_small & (jnp.abs(residual).sum() >= jnp.abs(before.residual).sum())
        return _Iterate(steps, solution, residual), _is_negligible(residual, solution, tolerance) | is_rounding

    def unfinished(loop: tuple[_Iterate, Array]) -> Bool[Array, ""]:
        iterate, converged = loop
        return (iterate.steps < _MOST_STEPS) & ~converged & jnp.isfinite(iterate.residual.sum())

    solution, residual = fixed_point(step, constant, guess, jnp.asarray(tolerance, guess.dtype))
    start = _Iterate(jnp.int32(0), solution, residual), _is_negligible(residual, solution, tolerance)
    end, converged = jax.lax.while_loop(unfinished, improve_and_check, start)
    return Solved(end.solution, converged & jnp.isfinite(end.residual.sum()))


class _Descent(NamedTuple):
    """Conjugate gradients, between two steps."""

    iterate: _Iterate
    direction: Unknowns
    squared_gradient: Float[Array, ""]  # At the step before.


def solve_contraction(
    step: LinearMap, transposed_step: LinearMap, constant: Unknowns, guess: Unknowns, tolerance: Array | float = 0
) -> Solved:
    """Solve x = constant + step(x) for a linear contraction, to a residual of `tolerance` or of nearly zero.

    What GMRES leaves goes to conjugate gradients on the normal equations of A = I − M (Hestenes and Stiefel, 1952).
    They need no restart, so a chain that takes n years to go round needs about n steps, whatever its discount.
    """

    def descend(descent: _Descent) -> _Descent:
        steps, solution, residual = descent.iterate
        gradient = residual - transposed_step(residual)
        squared_gradient = (gradient**2).sum()
        direction = gradient + squared_gradient / descent.squared_gradient * descent.direction
        image = direction - step(direction)
        length = squared_gradient / (image**2).sum()
        moved = _Iterate(steps + 1, solution + length * direction, residual - length * image)
        return _Descent(moved, direction, squared_gradient)

    def unfinished(descent: _Descent) -> Bool[Array, ""]:
        steps, solution, residual = descent.iterate
        is_done = _is_negligible(_OVERSHOOT * residual, solution, tolerance) | ~jnp.isfinite(residual.sum())
        return (steps < _MOST_STEPS) & ~is_done

    def improve(iterate: _Iterate) -> _Iterate:
        start = _Descent(iterate, jnp.zeros_like(guess), jnp.ones((), guess.dtype))
        return jax.lax.while_loop(unfinished, descend, start).iterate

    return _solve(improve, step, constant, guess, tolerance)


def solve_stationary(step: LinearMap, start: Unknowns) -> Solved:
    """The solution of x = step(x) that differs from `start` by some (I − M)y, where M preserves mass.

    Every correction of GMRES has that form, and so has each of the damped sweeps that follow it.
    """

    def half_step(_: int, iterate: _Iterate) -> _Iterate:
        # x ← x + r/2 gives r ← (I + M)r/2. A full step would give r ← Mr, which a periodic chain only passes round.
        solution = iterate.solution + iterate.residual / 2
        return _Iterate(iterate.steps + 1, solution, step(solution) - solution)

    def improve(iterate: _Iterate) -> _Iterate:
        return jax.lax.fori_loop(0, _SWEEPS_PER_CHECK, half_step, iterate)

    return _solve(improve, step, jnp.zeros_like(start), start, 0)


def adjoint(value: LinearMap, step: LinearMap, x: Unknowns) -> Unknowns:
    """The gradient, with respect to c, of a linear function `value` of the solution of x = c + step(x); or else NaN.

    If value(x) = w·x and step(x) = Mx, the value is w·(I − M)⁻¹c. Its gradient μ = (I − Mᵀ)⁻¹w solves

        μ = w + Mᵀμ.

    Where w is a start distribution and M a discounted chain, μ is the occupancy. The tolerance is relative to the
    largest entry of w, which should be positive. Both functions are linear, so any `x` of the right shape will do.
    """
    weights = jax.grad(value)(x)
    _, transposed_step = jax.vjp(step, x)
    tolerance = _ADJOINT_RTOL * weights.max()
    return solve_contraction(lambda mass: transposed_step(mass)[0], step, weights, weights, tolerance).or_nan()
