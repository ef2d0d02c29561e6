"""Packing as much as possible under a belief: many small linear programs, solved together by the simplex method.

For each target b ≥ 0, and columns φ_j ≥ 0 that have gains c_j, the program is

    maximise Σ_j c_j·w_j   subject to   Σ_j w_j·φ_j ≤ b,  w ≥ 0.

An upper bound needs only the constraints. So the search runs in float32 for a limited number of pivots, and
`_fit_under` then makes the weights feasible in float64, wherever the search ended. A general solver would take a
hundred times as long over each. This runs on the host, where its callers' tables are.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# These serve the search only.
_LEAST_TARGET = 1e-17  # Smaller entries are raised to this, so that their squared reciprocals fit in float32.
_LONGEST_COLUMN = 1e5  # Relative to the target. A longer one could take almost no weight.
_LEAST_PIVOT = 1e-4  # A smaller one would amplify rounding.
_LEAST_GAIN = 1e-6  # As a share of the first pivot's. A program that offers less is solved.


class Packing(NamedTuple):
    """The columns that each target uses, of which there are at most as many as it has rows."""

    column: Int[np.ndarray, "target row"]
    weight: Float[np.ndarray, "target row"]  # Zero for a place that is not used.


def pack(
    targets: Float[np.ndarray, "target row"],
    columns: Float[np.ndarray, "#target column row"],
    gains: Float[np.ndarray, "target column"],
    pivots: int,
) -> Packing:
    """Feasible weights, which are optimal if `pivots` is enough. Targets and columns should be about 1 in sum."""
    with np.errstate(all="ignore"):  # Whatever goes wrong in the search, weights that are not finite are dropped.
        column, weight = _search(targets.astype(np.float32), columns.astype(np.float32), gains, pivots)
    is_used = (column < columns.shape[1]) & (weight > 0) & np.isfinite(weight)
    column = column * is_used
    used_columns = columns[np.arange(len(columns))[:, None], column]
    return Packing(column, _fit_under(targets, used_columns, np.where(is_used, weight, 0).astype(float)))


def _products(vectors: Float[np.ndarray, "target row"], columns: np.ndarray) -> Float[np.ndarray, "target column"]:
    """Of each target's vector with its columns, as one matrix product if all share them."""
    return vectors @ columns[0].T if len(columns) == 1 else (columns @ vectors[:, :, None])[:, :, 0]


def _search(targets: np.ndarray, columns: np.ndarray, gains: np.ndarray, pivots: int) -> Packing:
    """The revised simplex method, from the vertex w = 0. Slacks are numbered after the true columns.

    Each row is divided by its target, and each column then by its length. So the entering column is chosen much as by
    the steepest-edge rule, and one threshold suits every pivot.
    """
    count, rows = targets.shape
    each, identity = np.arange(count), np.eye(rows, dtype=np.float32)
    reciprocal = 1 / np.maximum(targets, _LEAST_TARGET)
    length = np.sqrt(_products(reciprocal**2, columns**2))
    scale = np.hstack([np.where((length > 0) & (length < _LONGEST_COLUMN), 1 / length, 0), 1 / reciprocal])
    with_slacks = np.concatenate([columns, np.broadcast_to(identity, (len(columns), rows, rows))], axis=1)
    gains = np.pad(gains.astype(np.float32), ((0, 0), (0, rows)))
    least_gain = _LEAST_GAIN * np.maximum((gains * scale).max(1), 0)

    basis = np.tile(columns.shape[1] + np.arange(rows), (count, 1))
    value = np.ones_like(targets)
    inverse = reciprocal[:, :, None] * identity  # B⁻¹, times the scaling of the rows.
    prices = np.zeros_like(targets)  # The dual variables.
    for _ in range(pivots):
        reduced_gains = (gains - _products(prices, with_slacks)) * scale
        entering = reduced_gains.argmax(1)
        gain = reduced_gains[each, entering]
        entering_column = with_slacks[each % len(columns), entering] * scale[each, entering][:, None]
        direction = (inverse @ entering_column[:, :, None])[:, :, 0]
        room = np.where(direction > _LEAST_PIVOT, value / direction, np.inf)
        leaving = room.argmin(1)
        moves = (gain > least_gain) & np.isfinite(room[each, leaving])
        if not moves.any():
            break

        # The leaving row becomes the pivot row, and each other row loses `direction` times that.
        step = np.where(moves, room[each, leaving], 0)
        pivot_row = np.where(moves[:, None], inverse[each, leaving] / direction[each, leaving][:, None], 0)
        direction[each, leaving] -= 1
        inverse -= np.einsum("ti,tj->tij", direction, pivot_row)
        value = np.maximum(value - step[:, None] * direction, 0)
        prices += gain[:, None] * pivot_row
        basis[moves, leaving[moves]] = entering[moves]
    return Packing(basis, value * np.take_along_axis(scale, basis, 1))


def _fit_under(
    targets: Float[np.ndarray, "target row"],
    columns: Float[np.ndarray, "target place row"],
    weight: Float[np.ndarray, "target place"],
) -> Float[np.ndarray, "target place"]:
    """Lower any non-negative weights until their mixture m lies under the target b.

    Each weight is multiplied by the least b/m among the rows that its column covers. Every column that covers a row is
    then scaled by at most that row's b/m, so the new mixture is at most b there. The last factor outweighs the rounding
    in m, which is a sum of non-negative terms, and in the few operations after it.
    """
    mixture = (weight[:, None, :] @ columns)[:, 0]
    ratio = np.divide(targets, mixture, out=np.ones_like(mixture), where=mixture > targets)
    least_ratio = np.where(columns > 0, ratio[:, None, :], 1).min(2)
    return weight * least_ratio * (1 - (weight.shape[1] + 4) * np.finfo(float).eps)
