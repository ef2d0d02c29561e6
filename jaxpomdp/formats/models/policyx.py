"""APPL's policy files: `.policyx`, which is XML, and the older list of "planes".

Both hold alpha vectors over the hidden states, each with its action and a value of the fully observed variables.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpomdp.errors import InputError
from jaxpomdp.formats.files import decode, read_limited, write_atomically
from jaxpomdp.formats.models import xml_tree
from jaxpomdp.formats.models.limits import MAX_BYTES, check_entries, check_sizes
from jaxpomdp.formats.models.spelling import QUOTED_LENGTH, format_numbers, parse_numbers, parse_whole_number
from jaxpomdp.formats.models.xml_tree import Node

_SNIFFED_BYTES = 4000  # The root element of a `.policyx` file is sought among these.
ACTION_LIMIT = 2**31  # Actions are held as int32.
_PLANE = re.compile(
    r"action => (?P<action>\d{1,9}),\s*"
    r"(?:observed state val => (?P<observed>\d{1,9}),\s*)?"
    r"numEntries => \d+,\s*"
    r"entries => \[(?P<entries>[^\]\[]*)\]"
)


class AlphaList(NamedTuple):
    """Alpha vectors as a policy file lists them."""

    vectors: Float[np.ndarray, "vector hidden"]
    action: Int[np.ndarray, " vector"]
    observed: Int[np.ndarray, " vector"]  # The value of the fully observed variables at which each vector applies.
    observed_values: int  # How many such values there are; 1 if nothing is fully observed.


def _whole_attribute(node: Node, name: str, below: int | None = None) -> int:
    text = node.attribute(name)
    value = parse_whole_number(text)
    if value is None or (below is not None and value >= below):
        expected = "a whole number" if below is None else f"a whole number below {below}"
        raise node.error(f"{name}={text[:QUOTED_LENGTH]!r}", expected)
    return value


def _read_vector(node: Node, length: int) -> Float[np.ndarray, " hidden"]:
    """A `<Vector>` lists every value, and a `<SparseVector>` has an `<Entry>` of an index and a value for some."""
    if node.tag == "Vector":
        return node.numbers(length)
    vector = np.zeros(length)
    for entry in node.children("Entry"):
        index, value = entry.numbers(2)
        if index != int(index) or not 0 <= index < length:
            raise entry.error(f"the index {index:g}", f"one from 0 to {length - 1}")
        vector[int(index)] = value
    return vector


def _read_policyx(content: bytes) -> AlphaList:
    section = xml_tree.parse(content, "Policy").child("AlphaVector")
    length = _whole_attribute(section, "vectorLength")
    observed_values = _whole_attribute(section, "numObsValue")
    check_sizes(f"line {section.line}", states=length * observed_values)
    nodes = section.children("Vector") + section.children("SparseVector")
    if not nodes or ("numVectors" in section.attrib and _whole_attribute(section, "numVectors") != len(nodes)):
        raise section.error(f"{len(nodes)} vectors", section.get("numVectors", "at least one"))
    check_entries("the policy", len(nodes) * length)

    action, observed = [], []
    for node in nodes:
        action.append(_whole_attribute(node, "action", below=ACTION_LIMIT))
        observed.append(_whole_attribute(node, "obsValue", below=observed_values))
    vectors = np.stack([_read_vector(node, length) for node in nodes])
    return AlphaList(vectors, np.array(action), np.array(observed), observed_values)


def _plane_vector(entries: str) -> Float[np.ndarray, " hidden"] | None:
    """The values in "0, v₀, 1, v₁, …"; None unless they are finite, and the indices run through 0, 1, 2, …."""
    numbers, invalid = parse_numbers(entries.replace(",", " ").split())
    indices, values = numbers[::2], numbers[1::2]
    is_complete = invalid is None and values.size > 0 and np.array_equal(indices, np.arange(values.size))
    return values if is_complete else None


def _read_planes(text: str) -> AlphaList:
    planes = list(_PLANE.finditer(text))
    vectors = [vector for plane in planes if (vector := _plane_vector(plane["entries"])) is not None]
    if len(vectors) < len(planes) or len({vector.size for vector in vectors}) != 1:
        raise InputError(
            "found neither XML nor planes with an entry for every state; expected one of APPL's policy files"
        )
    action = np.array([int(plane["action"]) for plane in planes])
    observed = np.array([int(plane["observed"] or 0) for plane in planes])
    observed_values = int(observed.max()) + 1
    check_sizes("the planes", states=observed_values * vectors[0].size)
    return AlphaList(np.stack(vectors), action, observed, observed_values)


def is_appl_policy(path: Path) -> bool:
    """Whether a file is in APPL's XML or its format of planes, whatever its name."""
    with path.open("rb") as file:
        head = re.sub(rb"#.*", b"", file.read(_SNIFFED_BYTES))  # A comment may hold anything.
    return b"<Policy" in head or b"=>" in head


def read_alphas(path: Path) -> AlphaList:
    """Read a policy file of either kind."""
    content = read_limited(path, MAX_BYTES)
    try:
        if b"<Policy" in content[:_SNIFFED_BYTES]:
            return _read_policyx(content)
        return _read_planes(decode(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def write_alphas(path: Path, alphas: AlphaList) -> Path:
    """Write a `.policyx` file."""
    count, length = alphas.vectors.shape
    lines = [
        '<?xml version="1.0" encoding="ISO-8859-1"?>',
        '<Policy version="0.1" type="value">',
        f'<AlphaVector vectorLength="{length}" numObsValue="{alphas.observed_values}" numVectors="{count}">',
    ]
    for vector, action, observed in zip(alphas.vectors, alphas.action, alphas.observed, strict=True):
        lines.append(f'<Vector action="{action}" obsValue="{observed}">{format_numbers(vector)} </Vector>')
    lines.append("</AlphaVector></Policy>\n")
    return write_atomically(path, "\n".join(lines))
