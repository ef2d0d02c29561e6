"""A sketch as SVG, laid out like a flow chart.

The nodes stand in one column. An arc to the next node goes straight down. Any other leaves to the right on a row of its
own, which holds its label, and joins its target's *lane*: a vertical line that all arcs to that node share. So no label
can overlap another, however dense the graph.
"""

import textwrap
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple
from xml.sax.saxutils import escape

from jaxpomdp.formats.graphs.sketch import Arc, Sketch, fill

# In pixels.
_FONT = 13
_LINE = 17  # From one line of text to the next.
_PAD = 10
_LANE = 14  # From one lane to the next.
_ARROW = 7

_LABEL_CHARACTERS = 40  # Longer labels are wrapped.
_CAPTION_CHARACTERS = 52
_INK = "#222222"
_LANE_COLOURS = ("#0072B2", "#B34700", "#007A59", "#A8497D", "#555555", "#806600")  # Dark enough for text.


class _Row(NamedTuple):
    """An arc that leaves to the right."""

    y: float
    arc: Arc


class _Box(NamedTuple):
    """A node's place in the column. Arcs from its lane enter just below the top."""

    top: float
    bottom: float
    rows: list[_Row]
    down: Arc | None

    @property
    def entry(self) -> float:
        return self.top + _PAD


def _wrapped(text: str, characters: int = _LABEL_CHARACTERS) -> list[str]:
    return textwrap.wrap(text, characters) or [""]


def _width(labels: Iterable[str], characters: int = _LABEL_CHARACTERS) -> float:
    """Room for the longest line of these labels, in a wide font."""

    def ems(character: str) -> float:
        is_wide = unicodedata.east_asian_width(character) in "WF" or character in "MWmw%@"
        return 1.0 if is_wide else 0.72 if character.isupper() else 0.58

    lines = [line for label in labels for line in _wrapped(label, characters)]
    return _FONT * max((sum(map(ems, line)) for line in lines), default=0)


def _text(x: float, middle: float, lines: list[str], colour: str = _INK, anchor: str = "start") -> list[str]:
    """Lines of text, centred on this height."""
    first = middle - (len(lines) - 1) * _LINE / 2 + 0.35 * _FONT
    return [
        f'<text x="{x:g}" y="{first + index * _LINE:g}" fill="{colour}" text-anchor="{anchor}">{escape(line)}</text>'
        for index, line in enumerate(lines)
    ]


def _line(path: str, colour: str) -> str:
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="1.4"/>'


def _arrowhead(x: float, y: float, degrees: int, colour: str) -> str:
    """With its tip here, pointing so far clockwise from the right."""
    outline = f"M0 0L{-_ARROW} {-_ARROW / 2}v{_ARROW}z"
    return f'<path d="{outline}" fill="{colour}" transform="translate({x:g} {y:g}) rotate({degrees})"/>'


def _boxes(sketch: Sketch, top: float) -> list[_Box]:
    boxes = []
    for node, (label, arcs) in enumerate(zip(sketch.labels, sketch.arcs, strict=True)):
        down = next((arc for arc in arcs if arc.target == node + 1), None)
        rows, y = [], top + _PAD
        for arc in arcs:
            if arc is not down:
                y += _LINE * len(_wrapped(arc.label)) + 3
                rows.append(_Row(y, arc))
        lines = max(len(_wrapped(label)), len(_wrapped(sketch.starts.get(node, ""))))
        bottom = max(y + _PAD, top + _LINE * lines + 2 * _PAD)
        boxes.append(_Box(top, bottom, rows, down))
        top = bottom + _PAD + _LINE * (len(_wrapped(down.label)) if down else 1)
    return boxes


def _lanes(spans: dict[int, tuple[float, float]]) -> dict[int, int]:
    """A lane for each target, from the heights that its arcs span. Short spans are innermost, and share lanes."""
    taken: dict[int, list[tuple[float, float]]] = defaultdict(list)
    lanes = {}
    for target, (top, bottom) in sorted(spans.items(), key=lambda item: item[1][1] - item[1][0]):
        lane = 0
        while any(top <= other_bottom and other_top <= bottom for other_top, other_bottom in taken[lane]):
            lane += 1
        taken[lane].append((top, bottom))
        lanes[target] = lane
    return lanes


def _column(sketch: Sketch, boxes: list[_Box], left: float, right: float) -> list[str]:
    """The nodes, the arrows into the first ones, and the arcs that go straight down."""
    parts = []
    centre = (left + right) / 2
    for node, box in enumerate(boxes):
        middle = (box.top + box.bottom) / 2
        parts.append(
            f'<rect x="{left:g}" y="{box.top:g}" width="{right - left:g}" height="{box.bottom - box.top:g}" rx="6" '
            f'fill="{fill(sketch.shades[node])}" stroke="{_INK}"/>'
        )
        parts += _text(centre, middle, _wrapped(sketch.labels[node]), anchor="middle")
        if node in sketch.starts:
            parts += _text(left - 2.5 * _PAD, middle, _wrapped(sketch.starts[node]), anchor="end")
            parts += [_line(f"M{left - 2 * _PAD:g} {middle:g}H{left - 1:g}", _INK), _arrowhead(left, middle, 0, _INK)]
        if box.down is not None:
            below = boxes[node + 1].top
            parts += [_line(f"M{centre:g} {box.bottom:g}V{below - 1:g}", _INK), _arrowhead(centre, below, 90, _INK)]
            parts += _text(centre + _PAD, (box.bottom + below) / 2, _wrapped(box.down.label))
    return parts


def _side_arcs(boxes: list[_Box], right: float, first_lane: float) -> tuple[list[str], float]:
    """The arcs that go by lanes, and how far to the right they reach."""
    by_target: dict[int, list[_Row]] = defaultdict(list)
    for row in (row for box in boxes for row in box.rows):
        by_target[row.arc.target].append(row)
    heights = {target: [boxes[target].entry, *(row.y for row in rows)] for target, rows in by_target.items()}
    lanes = _lanes({target: (min(ys), max(ys)) for target, ys in heights.items()})

    parts = []
    for target, rows in by_target.items():
        x, entry = first_lane + _LANE * lanes[target], boxes[target].entry
        colour = _LANE_COLOURS[target % len(_LANE_COLOURS)]
        lane = f"M{x:g} {min(heights[target]):g}V{max(heights[target]):g}M{x:g} {entry:g}H{right + 1:g}"
        parts += [_line(lane, colour), _arrowhead(right, entry, 180, colour)]
        for y, arc in rows:
            lines = _wrapped(arc.label)
            parts += [
                _line(f"M{right:g} {y:g}H{x:g}", colour),
                f'<circle cx="{x:g}" cy="{y:g}" r="3" fill="{colour}"/>',
            ]
            parts += _text(right + _PAD, y - len(lines) * _LINE / 2, lines, colour)
    return parts, first_lane + _LANE * max(lanes.values(), default=0)


def to_svg(sketch: Sketch) -> str:
    """The text of an `.svg` file."""
    caption = [line for text in sketch.captions for line in _wrapped(text, _CAPTION_CHARACTERS)]
    boxes = _boxes(sketch, top=_LINE * len(caption) + 3 * _PAD)
    left = _width(sketch.starts.values()) + 4 * _PAD
    right = left + _width(sketch.labels) + 2 * _PAD
    side_labels_end = right + _width(row.arc.label for box in boxes for row in box.rows)
    down_labels_end = (left + right) / 2 + _width(box.down.label for box in boxes if box.down)
    arcs, last_lane = _side_arcs(boxes, right, first_lane=max(side_labels_end, down_labels_end) + 2 * _PAD)

    width = round(max(last_lane, _width(caption, _CAPTION_CHARACTERS)) + 2 * _PAD)
    height = round(boxes[-1].bottom + _PAD)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        f'font-family="sans-serif" font-size="{_FONT}">',
        "<title>Policy graph</title>",
        f'<rect width="{width}" height="{height}" fill="white"/>',
        *_text(_PAD, _PAD + len(caption) * _LINE / 2, caption),
        *_column(sketch, boxes, left, right),
        *arcs,
        "</svg>\n",
    ]
    return "\n".join(parts)
