"""XML elements that know their line, for error messages. Entities are never expanded, and nothing is fetched."""

from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser
from jaxtyping import Float

from jaxpomdp.errors import InputError
from jaxpomdp.formats.models.spelling import QUOTED_LENGTH, parse_numbers
from jaxpomdp.formats.models.xml_repairs import repaired


class Node(Element):
    """An element whose accessors raise an `InputError`, with its line, if it does not hold what is asked for."""

    line = 0

    def error(self, found: str, expected: str) -> InputError:
        """An error at this element."""
        return InputError(f"line {self.line}: found {found}; expected {expected}")

    def children(self, tag: str) -> list["Node"]:
        """The children with this tag."""
        return [child for child in self if isinstance(child, Node) and child.tag == tag]

    def child(self, *tags: str) -> "Node":
        """The only child with one of these tags."""
        matches = [child for tag in tags for child in self.children(tag)]
        if len(matches) != 1:
            raise self.error(f"{len(matches)} <{'> or <'.join(tags)}> in <{self.tag}>", "one")
        return matches[0]

    def attribute(self, name: str) -> str:
        """An attribute that must be there, and not blank."""
        value = self.get(name, "").strip()
        if not value:
            raise self.error(f"<{self.tag}> without {name}", f'{name}="..."')
        return value

    def words(self) -> list[str]:
        """The text, split at white space."""
        return (self.text or "").split()

    def numbers(self, count: int) -> Float[np.ndarray, " number"]:
        """The text, as exactly this many finite numbers."""
        words = self.words()
        values, invalid = parse_numbers(words)
        if invalid is not None:
            raise self.error(f"{words[invalid][:QUOTED_LENGTH]!r} in <{self.tag}>", "a number")
        if values.size != count:
            raise self.error(f"{values.size:,} numbers in <{self.tag}>", f"{count:,}")
        return values


def _build(document: bytes, skipped_lines: int) -> Node:
    def make_node(tag: str, attributes: dict[str, str]) -> Node:
        node = Node(tag.rpartition("}")[2], attributes)  # The parser writes a tag as "{namespace}name".
        node.line = parser.parser.CurrentLineNumber + skipped_lines
        return node

    parser: Any = DefusedXMLParser(target=TreeBuilder(element_factory=make_node))
    parser.feed(document)
    root: Node = parser.close()
    return root


def _first_fault(document: bytes) -> int | None:
    """The line at which a document stops being XML, if it does."""
    try:
        _build(document, 0)
    except ParseError as error:
        return error.position[0]
    return None


def parse(content: bytes, root_tag: str) -> Node:
    """A document's root element, which must have this tag. Namespaces are ignored, and harmless faults repaired."""
    document = content.lstrip()  # Some programs put a blank line before the declaration, which XML forbids.
    skipped_lines = content.count(b"\n", 0, len(content) - len(document))
    try:
        try:
            root = _build(document, skipped_lines)
        except ParseError:
            root = _build(repaired(document, _first_fault), skipped_lines)
    except DefusedXmlException as error:
        raise InputError("found an XML entity declaration; entities are not expanded, so write its text out") from error
    except ParseError as error:
        line = error.position[0] + skipped_lines
        cause = str(error).partition(":")[0]  # The rest is the parser's own position, without the skipped lines.
        raise InputError(f"line {line}: found broken XML ({cause}); expected a <{root_tag}> document") from error
    except (LookupError, ValueError) as error:
        raise InputError(
            f"line 1: found an encoding that cannot be read ({error}); expected UTF-8 or ISO-8859-1"
        ) from error
    if root.tag != root_tag:
        raise root.error(f"<{root.tag}>", f"<{root_tag}>")
    return root
