"""A sketch in Graphviz's DOT language."""

from jaxpomdp.formats.graphs.sketch import Sketch, fill


def _quoted(*lines: str) -> str:
    """A label in which backslashes, quotes and entities stand for themselves."""
    escaped = [line.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for line in lines]
    return '"' + "\\n".join(escaped) + '"'


def to_dot(sketch: Sketch) -> str:
    """The text of a `.dot` file."""
    lines = [
        "digraph policy {",
        f'  graph [label={_quoted(*sketch.captions)}, labelloc=t, fontname="sans-serif"];',
        '  node [shape=box, style="rounded,filled", fontname="sans-serif"];',
        '  edge [fontname="sans-serif"];',
    ]
    for node, label in sketch.starts.items():
        lines += [f'  start{node} [label={_quoted(label)}, shape=plain, style=""];', f"  start{node} -> n{node};"]
    for node, (label, shade) in enumerate(zip(sketch.labels, sketch.shades, strict=True)):
        lines.append(f'  n{node} [label={_quoted(label)}, fillcolor="{fill(shade)}"];')
    for node, arcs in enumerate(sketch.arcs):
        lines += [f"  n{node} -> n{arc.target} [label={_quoted(arc.label)}];" for arc in arcs]
    return "\n".join([*lines, "}", ""])
