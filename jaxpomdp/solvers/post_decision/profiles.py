"""Bumps of any shape, for the upper bound that goes on growing.

`bumps` has four bell-shaped profiles, and fits them quickly. Here a profile h may have any shape, such as that of a
real posterior with a sharp edge, and a linear program finds the weights. The bump at position c is centred on c·stride:

    φ_c(s) = h(s − c·stride) for 0 < s < S, and 0 elsewhere.

A bump gets weight only if none of it lies above the last state. Then, as in `bumps`, shift_a(φ_c) is φ_{c−a} plus a
non-negative mass at zero. The weights satisfy Σ_j w_j·φ_j ≤ b, by `numerics.packing`. All else is heuristic.

What a manager gains by being told a posterior's component is roughly in proportion to the variance that this removes.
So the program maximises the variance that stays within the bumps.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.numerics.packing import Packing, pack
from jaxpomdp.numerics.threads import in_threads

COMPONENTS = 16  # The most bumps in one decomposition. Those of least weight are left to the remainder.

_PIVOTS = 28
_CHUNK = 128  # Programs that are solved together.
_OFFSETS = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 6, -6, 9, -9])  # Positions tried, from that of the belief's mean.
_DEVIATIONS_IN_WINDOW = 8
_FIRST_PROFILES = 8
_NARROWEST_VARIANCE = 0.5  # In squared states.
_SHARPENING = (1.03, 1.08, 1.2)  # Powers of a belief. A bell's variance is divided by them.
_TAILS = (
    3e-4,
    3e-4,
    3e-4,
    1e-2,
)  # Shares of its peak below which a profile is cut off; new profiles take them in turn.


def variances(beliefs: Float[np.ndarray, "*batch state"]) -> Float[np.ndarray, "*batch"]:
    """Each belief's mass times its variance in states, both without state zero."""
    state = np.arange(1, beliefs.shape[-1])
    mass, first, second = (beliefs[..., 1:] @ state**power for power in range(3))
    return np.maximum(second - first**2 / np.maximum(mass, 1e-300), 0)


class Decomposition(NamedTuple):
    """Weights on bumps, which are numbered profile·positions + position."""

    bump: Int[np.ndarray, "belief component"]
    weight: Float[np.ndarray, "belief component"]


@dataclasses.dataclass(frozen=True)
class Profiles:
    """The profiles h, each on a *window* of states whose middle is its centre. They are only ever added to."""

    shapes: Float[np.ndarray, "profile window"]
    states: int
    stride: int

    @classmethod
    def bell_shaped(cls, widest_variance: float, states: int, stride: int) -> Self:
        """A first few, on a window that holds a belief of this variance."""
        window = 16 * int(np.ceil(min(_DEVIATIONS_IN_WINDOW * np.sqrt(widest_variance) + stride, 2 * states) / 16))
        variance = np.geomspace(_NARROWEST_VARIANCE, max(0.7 * widest_variance, 1), _FIRST_PROFILES)
        squared_distance = (np.arange(window) - window // 2) ** 2
        return cls(np.zeros((0, window)), states, stride)._extended(np.exp(-squared_distance / (2 * variance[:, None])))

    @property
    def positions(self) -> int:
        return (self.states - 1) // self.stride + 1

    @property
    def variance(self) -> Float[np.ndarray, " profile"]:
        return variances(np.pad(self.shapes, ((0, 0), (1, 0))))

    def bumps(self, bump: Int[np.ndarray, " bump"]) -> Float[np.ndarray, "bump state"]:
        """φ, for each of these."""
        profile, position = np.divmod(bump, self.positions)
        window = self.shapes.shape[1]
        bumps = _read(self.shapes[profile], window // 2 - position * self.stride, self.states)
        bumps[:, 0] = 0
        return bumps

    def with_shapes_of(self, beliefs: Float[np.ndarray, "belief state"]) -> Self:
        """These profiles, and one more for each belief. It is a little sharper, so as to fit under similar ones."""
        windows, _ = self._windows(beliefs)
        return self._extended(windows ** np.resize(_SHARPENING, len(beliefs))[:, None])

    def decompose(self, beliefs: Float[np.ndarray, "belief state"]) -> Decomposition:
        """Weights w ≥ 0 with Σ_j w_j·φ_j ≤ b at every state, for each belief b."""
        windows, position = self._windows(beliefs)
        mass = np.maximum(windows.sum(1, keepdims=True), 1e-300)
        is_above_zero = self._first_state(position)[:, None] + np.arange(windows.shape[1]) > 0
        profile, offset, columns = self._columns()
        variance = self.variance[profile]

        def pack_chunk(chunk: np.ndarray) -> Packing:
            # What lies at or below state zero is cut off a bump, so sets no limit and earns no gain.
            gains = (is_above_zero[chunk] @ columns.T) ** 2 * variance
            return pack(np.where(is_above_zero[chunk], windows[chunk] / mass[chunk], 1), columns[None], gains, _PIVOTS)

        chunks = np.array_split(np.arange(len(beliefs)), -(-len(beliefs) // _CHUNK))
        column, weight = map(np.concatenate, zip(*in_threads(pack_chunk, chunks), strict=True))
        heaviest = np.argsort(-weight, axis=1)[:, :COMPONENTS]
        column, weight = (np.take_along_axis(part, heaviest, 1) for part in (column, weight))
        position = position[:, None] + offset[column]
        is_on_grid = (position >= 0) & (position < self.positions) & (weight > 0)
        bump = profile[column] * self.positions + position
        return Decomposition(np.where(is_on_grid, bump, 0), np.where(is_on_grid, weight * mass, 0))

    def _extended(self, shapes: Float[np.ndarray, "profile window"]) -> Self:
        """Cut the tails off, since a bump fits only where the belief is positive."""
        tail = np.resize(_TAILS, len(shapes))[:, None]
        shapes = np.where(shapes > tail * shapes.max(1, keepdims=True), shapes, 0)
        shapes = shapes / np.maximum(shapes.sum(1, keepdims=True), 1e-300)
        return dataclasses.replace(self, shapes=np.concatenate([self.shapes, shapes]))

    def _first_state(self, position: Int[np.ndarray, " belief"]) -> Int[np.ndarray, " belief"]:
        return position * self.stride - self.shapes.shape[1] // 2

    def _windows(
        self, beliefs: Float[np.ndarray, "belief state"]
    ) -> tuple[Float[np.ndarray, "belief window"], Int[np.ndarray, " belief"]]:
        """Each belief without state zero, on the window around the position nearest to its mean; and that position."""
        above_zero = beliefs * (np.arange(self.states) > 0)
        mean = above_zero @ np.arange(self.states) / np.maximum(above_zero.sum(1), 1e-300)
        position = np.rint(mean / self.stride).astype(int)
        return _read(above_zero, self._first_state(position), self.shapes.shape[1]), position

    def _columns(
        self,
    ) -> tuple[Int[np.ndarray, " column"], Int[np.ndarray, " column"], Float[np.ndarray, "column window"]]:
        """Each profile at each offset, on the window. One that would stick out of it is left empty."""
        spacing = np.maximum(np.rint(np.sqrt(self.variance) / (4 * self.stride)), 1).astype(int)
        profile = np.arange(len(self.shapes)).repeat(_OFFSETS.size)
        offset = (spacing[:, None] * _OFFSETS).ravel()
        columns = _read(self.shapes[profile], -offset * self.stride, self.shapes.shape[1])
        is_whole = np.count_nonzero(columns, axis=1) == np.count_nonzero(self.shapes[profile], axis=1)
        return profile, offset, columns * is_whole[:, None]


def _read(rows: Float[np.ndarray, "row place"], first: Int[np.ndarray, " row"], length: int) -> np.ndarray:
    """`length` entries of each row from its own first place on, with zeros for places beyond its ends."""
    place = first[:, None] + np.arange(length)
    is_inside = (place >= 0) & (place < rows.shape[1])
    return np.take_along_axis(rows, place * is_inside, 1) * is_inside
