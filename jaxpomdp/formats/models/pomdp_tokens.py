"""The tokens of a `.pomdp` file. Line breaks mean nothing in this format, except that they end a comment."""

import bisect
import itertools
import re
from collections.abc import Container, Sequence

import numpy as np
from jaxtyping import Float

from jaxpomdp.errors import InputError
from jaxpomdp.formats.models.probability_rows import first_non_probability
from jaxpomdp.formats.models.spelling import QUOTED_LENGTH, parse_numbers

_JOINED_WILDCARD = re.compile(r"\*(?<![^\s:]\*)(?=[-+.\d]|uniform|identity)")  # The grammar needs no space after one.


class Tokens:
    """A file's words and colons, without its comments. `position` is the index of the next one to be read."""

    def __init__(self, text: str) -> None:
        lines = _JOINED_WILDCARD.sub("* ", text).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        by_line = [line.partition("#")[0].replace(":", " : ").split() for line in lines]
        self._tokens = list(itertools.chain.from_iterable(by_line))
        self._line_ends = list(itertools.accumulate(map(len, by_line)))  # The position that follows each line.
        self.position = 0

    def peek(self, ahead: int = 0) -> str:
        """A token that is still to be read, or "" beyond the end of the file."""
        position = self.position + ahead
        return self._tokens[position] if position < len(self._tokens) else ""

    def accept(self, token: str) -> bool:
        """Read the next token if it is this one, and say whether it was."""
        if self.peek() != token:
            return False
        self.position += 1
        return True

    def rest_of_statement(self, keywords: Container[str]) -> list[str]:
        """Read up to the next statement. One that has none of these keywords is taken to begin where its line does."""
        first = self.position
        while not self._at_statement():
            self.position += 1
        if self.peek() and self.peek() not in keywords:
            line_index = bisect.bisect_right(self._line_ends, self.position)
            if line_index and self._line_ends[line_index - 1] > first:
                self.position = self._line_ends[line_index - 1]
        return self._tokens[first : self.position]

    def numbers(self, count: int, *, probabilities: bool) -> Float[np.ndarray, " number"]:
        """Read exactly this many finite numbers."""
        words = self._tokens[self.position : self.position + count]
        positions: Sequence[int] = range(self.position, self.position + len(words) + 1)
        if "-" in words or "+" in words:
            words, positions = self._with_signs_joined(count)
        values, invalid = parse_numbers(words)
        if invalid is not None or values.size < count:
            offset = values.size if invalid is None else invalid
            expected = "a number" if count == 1 else f"number {offset + 1} of {count:,}"
            raise self.error(expected, positions[offset])
        if probabilities and (invalid := first_non_probability(values)) is not None:
            raise self.error("a probability from 0 to 1", positions[invalid])
        self.position = positions[-1]
        return values

    def _with_signs_joined(self, count: int) -> tuple[list[str], list[int]]:
        """The next numbers, where a sign may stand apart; and the position of each, and of what follows them."""
        words: list[str] = []
        positions = [self.position]
        while len(words) < count and (first := positions[-1]) < len(self._tokens):
            positions.append(first + (2 if self._tokens[first] in ("-", "+") else 1))
            words.append("".join(self._tokens[first : positions[-1]]))
        return words, positions

    def place(self, position: int | None = None) -> str:
        """The line of a token, as in "line 7"; by default, of the next one."""
        position = self.position if position is None else position
        line_index = bisect.bisect_right(self._line_ends, min(position, len(self._tokens) - 1))
        return f"line {line_index + 1}"

    def error(self, expected: str, position: int | None = None) -> InputError:
        """The error for a token that is not what was expected; by default, for the next one."""
        position = self.position if position is None else position
        at_end = position >= len(self._tokens)
        found = "the end of the file" if at_end else repr(self._tokens[position][:QUOTED_LENGTH])
        return InputError(f"{self.place(position)}: found {found}; expected {expected}")

    def _at_statement(self) -> bool:
        """Statements have no terminator, so the next is known by its colon, or by `start include` or `exclude`."""
        token, next_token = self.peek(), self.peek(1)
        return token in ("", ":") or next_token == ":" or (token == "start" and next_token in ("include", "exclude"))
