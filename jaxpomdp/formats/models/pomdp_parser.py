"""The statements of Cassandra's `.pomdp` format.

    discount: 0.95
    values: reward                 or cost
    states: low high               names, or a count; likewise actions and observations
    start: 0.5 0.5                 or uniform, or one state; or start include: or start exclude: with states
    T: a : s : s' p                transition probabilities
    O: a : s' : z p                observation probabilities
    R: a : s : s' : z r            rewards

An index is a name, a number from 0, or * for all. An entry of T, O or R may leave out its last indices, and then gives
a number for each cell that remains, or a keyword: `uniform`, `identity` or `reset`.
"""

import math
import warnings

import numpy as np
from jaxtyping import Float

from jaxpomdp.errors import InputError
from jaxpomdp.formats.models.limits import check_sizes
from jaxpomdp.formats.models.overlay import Overlay
from jaxpomdp.formats.models.pomdp_tokens import Tokens
from jaxpomdp.formats.models.probability_rows import rounding_allowance
from jaxpomdp.formats.models.spelling import parse_whole_number

KINDS = ("states", "actions", "observations")
TABLE_AXES = {
    "T": ("actions", "states", "states"),
    "O": ("actions", "states", "observations"),
    "R": ("actions", "states", "states", "observations"),
}
_STATEMENTS = (*KINDS, *TABLE_AXES, "discount", "values", "start")


class PomdpFile:
    """What a file's statements say. Its syntax is checked here, and the sums of its rows in `pomdp_reader`.

    Attributes:
        sizes: How many there are of each of `KINDS` that the file declares.
        indices: The index of each name, for each kind that the file declares by names.
        tables: "T", "O" and "R", with the axes in `TABLE_AXES`. Without observations, that axis has length 1.
        discount: None if the file gives none.
        costs: Whether "R" holds costs.
        start: The start distribution; None if the file gives none.
    """

    def __init__(self, text: str) -> None:
        self.sizes: dict[str, int] = {}
        self.indices: dict[str, dict[str, int]] = {}
        self.tables: dict[str, Overlay] = {}
        self.discount: float | None = None
        self.costs = False
        self.start: Float[np.ndarray, " state"] | None = None
        self._tokens = Tokens(text)
        self._faults: set[str] = set()
        # For each row of T and O, the position of the last entry that touched it, so that errors can give a line.
        self._row_positions: dict[str, Overlay] = {}

        while self._tokens.peek():
            self._read_statement()
        self._require("states", "actions")
        if not self.tables:
            raise self._tokens.error("transition probabilities, such as 'T: * identity'")

    def describe_row(self, letter: str, action: int, state: int) -> str:
        """A row of T or O as the file would write it, with the line that last set it if any did."""
        row = f"the row '{letter}: {self._label('actions', action)} : {self._label('states', state)}'"
        position = int(self._row_positions[letter].at((action, state)))
        return f"{self._tokens.place(position)}: {row}" if position else row

    def _label(self, kind: str, index: int) -> str:
        return list(self.indices[kind])[index] if kind in self.indices else str(index)

    def _tolerate(self, fault: str) -> None:
        """Warn of a departure from the format, where it first occurs."""
        if fault not in self._faults:
            self._faults.add(fault)
            warnings.warn(f"{self._tokens.place()}: {fault}, here and below", stacklevel=2)

    def _require(self, *kinds: str) -> None:
        for kind in kinds:
            if kind not in self.sizes:
                raise InputError(
                    f"{self._tokens.place()}: found no '{kind}:' before this; expected it at the top of the file"
                )

    def _read_statement(self) -> None:
        tokens = self._tokens
        keyword = tokens.peek()
        if keyword not in _STATEMENTS:
            raise tokens.error(f"a statement: one of {', '.join(_STATEMENTS[:-1])} or {_STATEMENTS[-1]}")
        tokens.position += 1
        qualifier = None
        if keyword == "start" and tokens.peek() in ("include", "exclude"):
            qualifier = tokens.peek()
            tokens.position += 1
        if not tokens.accept(":"):
            raise tokens.error(f"':' after {keyword!r}")

        if keyword in TABLE_AXES:
            self._read_entry(keyword)
        elif keyword in KINDS:
            self._read_declaration(keyword)
        elif keyword == "discount":
            self._read_discount()
        elif keyword == "values":
            self._read_reward_or_cost()
        else:
            self._read_start(qualifier)

    def _read_index(self, kind: str) -> int | None:
        """A state, action or observation, or None for *. A name that looks like a number counts as the name."""
        word = self._tokens.peek()
        if word == "*":
            self._tokens.position += 1
            return None
        size = self.sizes.get(kind, 0)
        index = self.indices.get(kind, {}).get(word)
        if index is None:
            index = parse_whole_number(word)
        if index is None or index >= size:
            raise self._tokens.error(f"one of the {size:,} {kind}, by name or by number from 0, or *")
        self._tokens.position += 1
        return index

    def _read_declaration(self, kind: str) -> None:
        tokens = self._tokens
        first = tokens.position
        place = tokens.place(first - 1)
        if kind in self.sizes or self.tables:
            raise InputError(f"{place}: found '{kind}:' again or too late; expected it once, before any T, O or R")
        words = tokens.rest_of_statement(_STATEMENTS)
        count = parse_whole_number(words[0]) if len(words) == 1 else None
        if count is None:
            count = len(words)
            indices = self.indices[kind] = {}
            for index, name in enumerate(words):
                is_malformed_count = len(words) == 1 and name[0] in "+-.0123456789"
                if name in indices or name == "*" or is_malformed_count:
                    raise tokens.error(f"a count, or a different name for each of the {kind}", first + index)
                indices[name] = index
        self.sizes[kind] = count
        check_sizes(place, **self.sizes)

    def _read_discount(self) -> None:
        self.discount = float(self._tokens.numbers(1, probabilities=False)[0])
        if not 0 <= self.discount <= 1:
            raise self._tokens.error("a discount from 0 to 1", self._tokens.position - 1)

    def _read_reward_or_cost(self) -> None:
        word = self._tokens.peek()
        if word.lower() not in ("reward", "cost", "rewards", "costs"):
            raise self._tokens.error("'reward' or 'cost'")
        self.costs = word.lower().startswith("cost")
        standard_word = "cost" if self.costs else "reward"
        if word != standard_word:
            warnings.warn(f"{self._tokens.place()}: {word!r} is read as {standard_word!r}", stacklevel=2)
        self._tokens.position += 1

    def _read_start(self, qualifier: str | None) -> None:
        """`qualifier` is "include", "exclude" or None."""
        self._require("states")
        tokens = self._tokens
        states = self.sizes["states"]

        # Only the whole statement shows which form it has, so look ahead and then go back.
        first = tokens.position
        place = tokens.place(first - 1)
        words = tokens.rest_of_statement(_STATEMENTS)
        tokens.position = first
        are_names = bool(words) and all(word in self.indices.get("states", {}) for word in words)
        is_one_index = len(words) == 1 and parse_whole_number(words[0]) in range(states)

        if qualifier is None and words == ["uniform"]:
            weights = np.ones(states)
        elif qualifier is None and not are_names and not is_one_index:
            weights = self._read_start_probabilities(len(words), place)
        else:
            weights = self._read_start_states(len(words), qualifier, place)
        tokens.position = first + len(words)
        self.start = weights / weights.sum()

    def _read_start_probabilities(self, count: int, place: str) -> Float[np.ndarray, " state"]:
        states = self.sizes["states"]
        probabilities = self._tokens.numbers(states, probabilities=True)
        if abs(probabilities.sum() - 1) > rounding_allowance(states) or count > states:
            raise InputError(
                f"{place}: found {count} start probabilities, with a sum of {probabilities.sum():.6g}; "
                f"expected {states} that sum to 1"
            )
        return probabilities

    def _read_start_states(self, count: int, qualifier: str | None, place: str) -> Float[np.ndarray, " state"]:
        """One for each state that can be the first, and zero for the others."""
        if qualifier is None and count > 1:
            warnings.warn(f"{place}: 'start:' with several states is read as 'start include:'", stacklevel=2)
        is_listed = np.zeros(self.sizes["states"], bool)
        for _ in range(count):
            is_listed[self._read_index("states")] = True  # The None of a wildcard selects every state.
        is_possible = ~is_listed if qualifier == "exclude" else is_listed
        if not is_possible.any():
            raise InputError(f"{place}: found no state to start in; expected at least one")
        return is_possible.astype(float)

    def _create_tables(self) -> None:
        """At the first entry, after which the sizes cannot change."""
        for letter, axes in TABLE_AXES.items():
            shape = [self.sizes.get(kind, 1) for kind in axes]
            self.tables[letter] = Overlay(letter, shape)
            self._row_positions[letter] = Overlay(letter, shape[:2])

    def _read_entry(self, letter: str) -> None:
        self._require("states", "actions")
        if letter == "O":
            self._require("observations")
        if not self.tables:
            self._create_tables()

        axes = TABLE_AXES[letter]
        first = self._tokens.position
        where = [self._read_index("actions")]
        while len(where) < len(axes) and self._tokens.accept(":"):
            where.append(self._read_index(axes[len(where)]))
        if self._tokens.accept(":"):
            self._tolerate("a ':' before an entry's value is ignored")
        omitted_axes = list(range(len(where), len(axes)))
        where += [None] * len(omitted_axes)

        if letter != "R":
            self._row_positions[letter].set(where[:2], first)
        self._read_values(letter, where, omitted_axes)

    def _read_values(self, letter: str, where: list[int | None], omitted_axes: list[int]) -> None:
        """What follows an entry's indices: one number, a keyword, or a number for each cell of the omitted axes."""
        tokens = self._tokens
        table = self.tables[letter]
        probabilities = letter != "R"
        if not omitted_axes:
            table.set(where, float(tokens.numbers(1, probabilities=probabilities)[0]))
            return

        outcomes = table.shape[-1]
        is_square = len(omitted_axes) == 2 and table.shape[1] == table.shape[2]
        if probabilities and tokens.accept("uniform"):
            table.set(where, 1 / outcomes)
        elif probabilities and is_square and tokens.accept("identity"):
            table.set_identity(where, omitted_axes)
        elif letter == "T" and tokens.accept("reset"):  # The next state is drawn from the start distribution.
            start = np.full(outcomes, 1 / outcomes) if self.start is None else self.start
            table.set_block(where, omitted_axes[-1:], start)
        else:
            count = math.prod(table.shape[axis] for axis in omitted_axes)
            table.set_block(where, omitted_axes, tokens.numbers(count, probabilities=probabilities))
