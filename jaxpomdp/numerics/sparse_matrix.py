"""A sparse matrix in fixed shapes, which compiles, differentiates and batches on any device.

Rows that use similar columns are grouped in *tiles*, and each row is one *lane* of its tile. The columns that a tile
uses are cut into *pieces* of equal width, with one *slot* for each column. A piece is thus a small dense matrix, of
lanes by slots, and a product with a vector has four steps:

1. gather the vector's entries for each piece's slots;
2. multiply each piece by its entries;
3. add up the pieces of each tile;
4. put the rows back in their order.

Tiles let many rows share the cost of a gather. Pieces keep one long row from widening all the rest. Where rows have
little in common, the matrix is *untiled*: each row is a tile of its own, and stays in its place.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxpomdp.numerics import schedule
from jaxpomdp.numerics.arrays import dot, indices, take
from jaxpomdp.numerics.loops import sum_over
from jaxpomdp.numerics.sparse_layout import lay_out

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# These are tuned for speed on a CPU, and cannot affect correctness.
_TILE_HEIGHT = 32  # Rows. A taller tile shares each gather more widely, but holds more zeros.
_TILED_WIDTHS = (16, 32)  # Slots in a piece.
_LARGE_PIECE = 2**13  # Entries. A CPU takes such pieces one at a time, so that what each gathers stays in its cache.
_BATCH_UNROLL = 8  # Slots in one step of an untiled product with several vectors.
_TRANSPOSE_BLOCK = 256  # Rows.


class SparseMatrix(eqx.Module):
    """A matrix as pieces of tiles. It does not record how many columns it has.

    Attributes:
        weights: The entries, padded with zeros. An untiled matrix has the second shape.
        columns: The column of each slot. A row may have the same column in several slots, whose entries then add up.
        first_piece: Tile t has the pieces from `first_piece[t]` up to `first_piece[t + 1]`. None if each has just one.
        tile_of_piece: The tile that each piece belongs to. None if each tile has just one.
        place: For each row, its tile times the tiles' height, plus its lane. None if the matrix is untiled.
        most_pieces: The most pieces in any tile.
    """

    weights: Float[Array, "piece lane slot"] | Float[Array, "slot piece"]
    columns: Int[Array, "slot piece"]
    first_piece: Int[Array, " tile+1"] | None = None
    tile_of_piece: Int[Array, " piece"] | None = None
    place: Int[Array, " row"] | None = None
    most_pieces: int = eqx.field(static=True, default=1)

    @classmethod
    def from_scipy(cls, matrix: "csr_array", tile: int = _TILE_HEIGHT, widths: tuple[int, ...] = _TILED_WIDTHS) -> Self:
        """Lay out a matrix that has no repeated entries.

        If tiles make a product cheaper, they have `tile` rows, and pieces of the best of `widths`.
        """

        def on_device(index: Int[np.ndarray, "..."] | None) -> Int[Array, "..."] | None:
            return None if index is None else jnp.asarray(index.astype(np.int32))

        layout = lay_out(matrix, tile, widths)
        return cls(
            weights=jnp.asarray(layout.weights),
            columns=jnp.asarray(layout.columns),
            first_piece=on_device(layout.first_piece),
            tile_of_piece=on_device(layout.tile_of_piece),
            place=on_device(layout.place),
            most_pieces=layout.most_pieces,
        )

    @property
    def tiles(self) -> int:
        """The number of tiles."""
        return self.columns.shape[-1] if self.first_piece is None else self.first_piece.shape[-1] - 1

    @property
    def height(self) -> int:
        """The number of rows."""
        return self.tiles if self.place is None else self.place.shape[-1]

    @property
    def longest_row(self) -> int:
        """The most entries that a row can have, padding included."""
        return self.columns.shape[-2] * self.most_pieces

    def to_scipy(self, width: int) -> "csr_array":
        """As a SciPy array of `width` columns, with repeated entries summed."""
        from scipy.sparse import csr_array

        weights = np.asarray(self.weights)
        if self.place is None:
            weights = weights.T[:, None, :]  # As tiles of one lane.
        tile_height = weights.shape[1]
        piece, lane, slot = np.nonzero(weights)
        tile = piece if self.tile_of_piece is None else np.asarray(self.tile_of_piece)[piece]
        place = tile * tile_height + lane
        column = np.asarray(self.columns)[slot, piece]
        by_place = csr_array((weights[piece, lane, slot], (place, column)), (self.tiles * tile_height, width))
        return by_place if self.place is None else by_place[np.asarray(self.place)]

    def times(self, values: Float[Array, " column"]) -> Float[Array, " row"]:
        """The product with a vector."""
        # The weights are passed apart from the indices, so that they have a tangent of their own.
        structure = dataclasses.replace(self, weights=None)  # type: ignore[arg-type]
        return _product(self.weights, structure, values)

    def entries(self, row: Int[Array, "*batch"]) -> tuple[Float[Array, "*batch entry"], Int[Array, "*batch entry"]]:
        """The weights and columns of these rows. Each is padded to `longest_row` entries, with weights of zero."""
        if self.place is None:
            tile = row
        else:
            tile, lane = jnp.divmod(self.place[row], self.weights.shape[1])
        if self.first_piece is None:
            begin, end = tile, tile + 1
        else:
            begin, end = self.first_piece[tile], self.first_piece[tile + 1]
        # Every row fetches `most_pieces` pieces. Those past its tile's end are then given no weight.
        piece = begin[..., None] + indices(self.most_pieces).reshape(*[1] * row.ndim, -1)
        weights = self.weights.T[piece] if self.place is None else self.weights[piece, lane[..., None]]
        weights = jnp.where((piece < end[..., None])[..., None], weights, 0)
        return weights.reshape(*row.shape, -1), self.columns.T[piece].reshape(*row.shape, -1)


# The product has three layers. `_plain_product` does the arithmetic, `_batched_product` gives it a quicker rule for
# `vmap`, and `_product` gives that a derivative. In each, `structure` is the matrix without its weights.


def _untiled_piece_products(
    weights: Float[Array, "slot piece"], columns: Int[Array, "slot piece"], values: Float[Array, "column ..."]
) -> Float[Array, "piece ..."]:
    """On a CPU, one slot at a time is several times faster than one large gather and a sum."""

    def for_slot(weight: Array, column: Array) -> Array:
        return weight.reshape(-1, *[1] * (values.ndim - 1)) * take(values, column)

    return sum_over(for_slot, weights, columns, unroll=1 if values.ndim == 1 else _BATCH_UNROLL)


def _tiled_piece_products(
    weights: Float[Array, "piece lane slot"], columns: Int[Array, "slot piece"], values: Float[Array, "column ..."]
) -> Float[Array, "piece lane ..."]:
    def multiply_piece(piece: tuple[Array, Array]) -> Array:
        piece_weights, piece_columns = piece
        return dot(piece_weights, take(values, piece_columns))

    if weights[0].size >= _LARGE_PIECE and schedule.current() == schedule.CPU:
        return jax.lax.map(multiply_piece, (weights, columns.T))
    return jax.vmap(dot)(weights, take(values, columns.T))


def _plain_product(
    weights: Array, structure: SparseMatrix, values: Float[Array, "column ..."]
) -> Float[Array, "row ..."]:
    """The product with one vector, or with several that lie along a last axis."""
    piece_products = _untiled_piece_products if structure.place is None else _tiled_piece_products
    sums = piece_products(weights, structure.columns, values)
    if structure.tile_of_piece is not None:
        sums = jax.ops.segment_sum(
            sums, structure.tile_of_piece, structure.tiles, indices_are_sorted=True, mode="promise_in_bounds"
        )
    if structure.place is None:
        return sums
    return take(sums.reshape(-1, *values.shape[1:]), structure.place)


@jax.custom_batching.custom_vmap
def _batched_product(
    weights: Array, structure: SparseMatrix, values: Float[Array, "column ..."]
) -> Float[Array, "row ..."]:
    """Under `vmap`, this lays the vectors side by side, so that one column index fetches the entries of them all."""
    return _plain_product(weights, structure, values)


def _transpose_in_blocks(matrix: Float[Array, "row vector"]) -> Float[Array, "vector padded_row"]:
    """The transpose, padded to whole blocks with copies of the last row.

    Transposing in blocks that fit the cache is several times faster than leaving it to the compiler.
    """
    rows, vectors = matrix.shape
    padded_rows = rows + -rows % _TRANSPOSE_BLOCK
    blocks = jnp.minimum(indices(padded_rows), rows - 1).reshape(-1, _TRANSPOSE_BLOCK)
    transposed_blocks = jax.lax.map(lambda block: take(matrix, block).T, blocks)
    return transposed_blocks.swapaxes(0, 1).reshape(vectors, padded_rows)


@_batched_product.def_vmap
def _batched_product_vmap(
    batch_size: int, is_batched: list[Any], weights: Array, structure: SparseMatrix, values: Array
) -> tuple[Array, bool]:
    """The batch is the first axis of each argument that has one, and of the result."""
    weights_batched, structure_batched, _ = is_batched
    if any(jax.tree.leaves((weights_batched, structure_batched))):  # Each member has its own matrix.
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        return jax.vmap(_plain_product, axes)(weights, structure, values), True
    # The batch joins any vectors that an inner `vmap` has already laid side by side.
    batch_last = jnp.moveaxis(values, 0, -1)
    product = _batched_product(weights, structure, batch_last.reshape(len(batch_last), -1))
    rows_last = _transpose_in_blocks(product).reshape(*batch_last.shape[1:], -1)[..., : len(product)]
    return jnp.moveaxis(rows_last, (-2, -1), (0, 1)), True


@jax.custom_jvp
def _product(weights: Array, structure: SparseMatrix, values: Float[Array, " column"]) -> Float[Array, " row"]:
    return _batched_product(weights, structure, values)


@functools.partial(_product.defjvp, symbolic_zeros=True)
def _product_jvp(primals: tuple[Array, SparseMatrix, Array], tangents: tuple[Any, Any, Any]) -> tuple[Array, Array]:
    """d(Wv) = dW·v + W·dv. The terms use the plain product, which JAX can transpose for reverse mode."""
    weights, structure, values = primals
    weights_tangent, _, values_tangent = tangents
    terms = []
    if not isinstance(weights_tangent, SymbolicZero):
        terms.append(_plain_product(weights_tangent, structure, values))
    if not isinstance(values_tangent, SymbolicZero):
        terms.append(_plain_product(weights, structure, values_tangent))
    product = _product(weights, structure, values)
    return product, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(product)
