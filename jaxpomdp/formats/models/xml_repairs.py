"""Faults that APPL's lenient reader lets pass, and that leave no doubt of a document's meaning.

No repair adds or removes a line, so errors still name the right one. None touches a declaration of an entity, and a
reference to one that XML does not define becomes plain text.
"""

import re
import warnings
from collections.abc import Callable

from jaxpomdp.formats.files import decode

_BARE_AMPERSAND = re.compile(rb"&(?!(?:amp|lt|gt|quot|apos|#[0-9]{1,7}|#x[0-9a-fA-F]{1,6});)")
_CONTROL_CHARACTER = re.compile(rb"[\x01-\x08\x0b\x0c\x0e-\x1f]")
_START_TAG = re.compile(rb"<[A-Za-z_][^<>]*>")
_ATTRIBUTE = re.compile(rb"""(?<=\s)([^\s=]+)\s*=\s*(?:"[^"]*"|'[^']*')""")
_VALUE = re.compile(rb""""[^"]*"|'[^']*'|=(?P<bare>[^\s"'/>]+)""")
_DECLARED_ENCODING = re.compile(rb"""<\?xml[^>]{0,100}?encoding\s*=\s*["']([^"']*)""")


def _escape_ampersands(document: bytes) -> bytes:
    return _BARE_AMPERSAND.sub(b"&amp;", document)


def _blank_control_characters(document: bytes) -> bytes:
    return _CONTROL_CHARACTER.sub(b" ", document)


def _drop_namespaces(document: bytes) -> bytes:
    """Remove the attributes that declare or use a prefix. They name a schema, and say nothing of the model."""

    def without_prefixed(attribute: re.Match[bytes]) -> bytes:
        return b"\n" * attribute[0].count(b"\n") if b":" in attribute[1] else attribute[0]

    return _START_TAG.sub(lambda tag: _ATTRIBUTE.sub(without_prefixed, tag[0]), document)


def _quote_attributes(document: bytes) -> bytes:
    def quoted(value: re.Match[bytes]) -> bytes:
        return value[0] if value["bare"] is None else b'="' + value["bare"] + b'"'

    return _START_TAG.sub(lambda tag: _VALUE.sub(quoted, tag[0]), document)


def _drop_trailing_text(document: bytes) -> bytes:
    """Such as the Ctrl-Z or the padding that some programs end a file with. A cut-off tag is not dropped."""
    head, bracket, tail = document.rpartition(b">")
    return document if b"<" in tail or not bracket else head + bracket + b"\n" * tail.count(b"\n")


def _drop_comments(document: bytes) -> bytes:
    """XML forbids `--` inside a comment, as in a ruled line."""
    kept, position = [], 0
    while (start := document.find(b"<!--", position)) >= 0 and (end := document.find(b"-->", start + 4)) >= 0:
        kept += [document[position:start], b"\n" * document.count(b"\n", start, end)]
        position = end + 3
    return b"".join([*kept, document[position:]])


def _recode_as_utf8(document: bytes) -> bytes:
    """A document that claims to be UTF-8, or names no encoding, may have been saved on Windows."""
    declared = _DECLARED_ENCODING.search(document[:200])
    head, bracket, tail = document.rpartition(b">")  # What follows the last tag may be padding, and not text.
    if not bracket or (declared and declared[1].upper() != b"UTF-8"):
        return document
    return decode(head + bracket).encode() + tail


_REPAIRS: dict[str, Callable[[bytes], bytes]] = {
    "a bare '&'": _escape_ampersands,
    "an attribute without quotes": _quote_attributes,
    "text after its end": _drop_trailing_text,
    "a malformed or undeclared namespace prefix": _drop_namespaces,
    "'--' inside a comment": _drop_comments,
    "a control character": _blank_control_characters,
    "text that is not UTF-8": _recode_as_utf8,
}


def repaired(document: bytes, find_fault: Callable[[bytes], int | None]) -> bytes:
    """The document with each repair that gets the parser past a fault, and a warning of each.

    `find_fault` gives the line of a document's first fault, or None if it is sound. Several faults may share a line, so
    all repairs are made, and then each is left out if the parser gets as far without it.
    """

    def with_repairs(kinds: list[str]) -> bytes:
        mended = document
        for kind in kinds:
            mended = _REPAIRS[kind](mended)
        return mended

    needed = [kind for kind, repair in _REPAIRS.items() if repair(document) != document]
    fault = find_fault(with_repairs(needed))
    for kind in list(needed):
        others = [other for other in needed if other != kind]
        if find_fault(with_repairs(others)) == fault:
            needed = others
    if fault is None:
        warnings.warn(f"the file is not well-formed XML, with {' and '.join(needed)}; it is read anyway", stacklevel=2)
    return with_repairs(needed)
