"""The linear algebra of policy evaluation, and the allowance for rounding that turns its results into bounds.

Evaluating a policy means solving x = c + Mx, where c holds the rewards and M is γ times the policy's transition matrix.
M is given as a function, `step`, and is never formed. The system (I − M)x = c is solved by restarted GMRES (Saad and
Schultz, 1986).

The solver does not promise to converge. It returns the *residual* r = c + Mx − x of its answer, from which a caller can
make a bound. The exact solution x* has x* − x = (I − M)⁻¹r = Σₜ Mᵗr. If M is non-negative and its rows sum to at most
γ, no entry of Mᵗr exceeds γᵗ·max|r| in size, so

    |x* − x| ≤ max|r|/(1 − γ).

The residual is itself rounded, so a bound adds `rounding_allowance` to max|r|.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxpomdp.numerics.arrays import dot
from jaxpomdp.numerics.loops import repeat_while

LinearMap = Callable[[Array], Array]

# These trade time and memory against the size of the final residual. That is always measured afresh, so none of them
# can make a bound untrue.
_DIRECTIONS_PER_CYCLE = 24  # Each keeps two vectors in memory.
_MOST_CYCLES = 40
_STALLED = 0.999  # A cycle that leaves this share of the residual's norm, or more, is the last.
_RESIDUAL_FLOOR = 8  # In units of ε·max|x|. Computing a residual can make an error of about this size.
_BREAKDOWN = 1e-6  # An image with no more than this share of its length outside the earlier ones is dropped as noise.


def rounding_allowance(scale: Float[Array, "..."], terms: int) -> Float[Array, "..."]:
    """An allowance for rounding in a weighted average of n = `terms` numbers, none larger than V = `scale`.

    It is (4 + √n)·ε·V, where ε is the machine epsilon. The weights sum to one, so no partial sum exceeds V, and each
    addition errs by at most ε·V/2. At worst those errors add up to n·ε·V/2. But they mostly cancel, and their sum grows
    with √n (Higham and Mary, 2019), so this is a probable bound and not a worst case. The 4 is a margin for the few
    operations around the sum, such as discounting it and adding a reward.
    """
    return (4 + math.sqrt(terms)) * jnp.finfo(scale.dtype).eps * scale


def host_allowance(scale: float, terms: int, dtype: DTypeLike) -> float:
    """The same for work on the host, with the ε of the precision that the problem and its solution are kept in."""
    return float(rounding_allowance(cast(Array, np.asarray(scale, dtype)), terms))


class _KrylovState(NamedTuple):
    """One cycle of GMRES for Ax = b, after `size` directions. Later rows of `directions` and `images` are zero."""

    size: Int[Array, ""]
    directions: Float[Array, "direction unknown"]  # A basis of the Krylov space: the span of b, Ab, A²b...
    images: Float[Array, "direction unknown"]  # A times each direction. They are orthonormal.
    residual: Float[Array, " unknown"]  # b − A·solution.
    solution: Float[Array, " unknown"]  # The point of the Krylov space whose residual has the least Euclidean norm.


def _gmres_cycle(
    operator: LinearMap, target: Float[Array, " unknown"], tolerance: Float[Array, ""], directions: int
) -> Float[Array, " unknown"]:
    """An approximate solution of Ax = b, where A is `operator` and b is `target`.

    As in the generalised conjugate residual method (Eisenstat, Elman and Schultz, 1983), it is the directions' images
    that are kept orthonormal. That keeps the residual at hand, so its largest entry can be tested at every step.
    """

    def unfinished(state: _KrylovState) -> Bool[Array, ""]:
        return (state.size < directions) & (jnp.abs(state.residual).max() > tolerance)

    def add_direction(state: _KrylovState) -> _KrylovState:
        # The new direction p is the last image. The residual would give nothing new after a step of length zero.
        direction = jnp.where(state.size == 0, state.residual, state.images[state.size - 1])
        image = operator(direction)

        # Gram-Schmidt, against the earlier images qᵢ = Apᵢ. With hᵢ = qᵢ·Ap and ℓ = ‖Ap − Σ hᵢqᵢ‖,
        #     q = (Ap − Σ hᵢqᵢ)/ℓ   is the image of   (p − Σ hᵢpᵢ)/ℓ.
        overlaps = dot(state.images, image)
        orthogonal = image - dot(overlaps, state.images)
        length = jnp.linalg.norm(orthogonal)
        scale = jnp.where(length > _BREAKDOWN * jnp.linalg.norm(image), 1 / length, 0)
        new_image = orthogonal * scale
        new_direction = (direction - dot(overlaps, state.directions)) * scale

        # ‖r − αq‖ is least at α = q·r.
        step_length = dot(new_image, state.residual)
        return _KrylovState(
            size=state.size + 1,
            directions=state.directions.at[state.size].set(new_direction),
            images=state.images.at[state.size].set(new_image),
            residual=state.residual - step_length * new_image,
            solution=state.solution + step_length * new_direction,
        )

    empty = jnp.zeros((directions, target.size), target.dtype)
    start = _KrylovState(jnp.int32(0), directions=empty, images=empty, residual=target, solution=jnp.zeros_like(target))
    return repeat_while(unfinished, add_direction, start).solution


class _RestartState(NamedTuple):
    """Restarted GMRES, between two cycles."""

    cycles: Int[Array, ""]
    solution: Float[Array, " unknown"]
    residual: Float[Array, " unknown"]  # Computed from `solution`, so free of the errors that build up in a cycle.
    unfinished: Bool[Array, ""]  # The residual is above the tolerance, and still falling.


def fixed_point(
    step: LinearMap,
    constant: Float[Array, "*shape"],
    guess: Float[Array, "*shape"],
    tolerance: Float[Array, ""],
    directions: int = _DIRECTIONS_PER_CYCLE,
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Solve x = constant + step(x) for a linear contraction `step`. Return x and its residual, constant + step(x) − x.

    It stops once no entry of the residual exceeds `tolerance` or the level of rounding, once a cycle makes no progress,
    or after `_MOST_CYCLES`. Only the residual tells which. Fewer `directions` in a cycle suit a `step` that is cheap.
    """

    def operator(x: Float[Array, " unknown"]) -> Float[Array, " unknown"]:
        """(I − M)x."""
        return x - step(x.reshape(guess.shape)).ravel()

    def unfinished(state: _RestartState) -> Bool[Array, ""]:
        return (state.cycles < _MOST_CYCLES) & state.unfinished

    def cycle(state: _RestartState) -> _RestartState:
        solution = state.solution + _gmres_cycle(operator, state.residual, tolerance, directions)
        residual = constant.ravel() - operator(solution)
        floor = _RESIDUAL_FLOOR * jnp.finfo(solution.dtype).eps * jnp.abs(solution).max()
        improving = (state.cycles == 0) | (jnp.linalg.norm(residual) < _STALLED * jnp.linalg.norm(state.residual))
        too_large = jnp.abs(residual).max() > jnp.maximum(tolerance, floor)
        return _RestartState(state.cycles + 1, solution, residual, improving & too_large)

    # Given a residual of zero, the first cycle only measures that of the guess. Measuring it before the loop would put
    # another copy of `step` in the compiled program.
    start = _RestartState(jnp.int32(0), guess.ravel(), jnp.zeros_like(guess).ravel(), jnp.bool_(True))
    end = jax.lax.while_loop(unfinished, cycle, start)
    return end.solution.reshape(guess.shape), end.residual.reshape(guess.shape)
