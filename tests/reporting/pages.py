"""Reading a page: its arithmetic, and whatever it would fetch from or link to outside itself. Nothing is fetched."""

import base64
import html
import re
from html.parser import HTMLParser
from urllib.parse import unquote

import pytest

# By local name, so `xlink:href` counts. `xmlns` and `rdf:resource` only identify a vocabulary, and do not.
_ADDRESS_ATTRIBUTES = {"src", "href", "data", "poster", "action", "formaction", "background", "ping"}
_CSS_ADDRESS = re.compile(r"""url\(\s*["']?([^"')]*)|@import\s*["']([^"']*)""", re.IGNORECASE)
_REFRESH_ADDRESS = re.compile(r"""url\s*=\s*["']?([^"']*)""", re.IGNORECASE)


class _Addresses(HTMLParser):
    """Collects the addresses in HTML or SVG, in order."""

    def __init__(self):
        super().__init__()
        self.addresses = []
        self._in_style = False

    def _read_css(self, css):
        self.addresses += [url or imported for url, imported in _CSS_ADDRESS.findall(css)]

    def handle_starttag(self, tag, attrs):
        self._in_style = tag == "style"
        for name, value in attrs:
            if value is None:
                continue
            if name.rpartition(":")[2] in _ADDRESS_ATTRIBUTES:
                self.addresses.append(value)
            elif name == "srcset":
                self.addresses += [candidate.split()[0] for candidate in re.split(r",\s+", value) if candidate]
            elif (tag, name) == ("meta", "content"):
                self.addresses += _REFRESH_ADDRESS.findall(value)
            else:  # Besides `style`, SVG takes url(…) in `fill`, `clip-path` and others.
                self._read_css(value)

    def handle_endtag(self, tag):
        self._in_style = False

    def handle_data(self, data):
        if self._in_style:
            self._read_css(data)

    def handle_pi(self, data):
        self.addresses += re.findall(r"""href\s*=\s*["']([^"']*)""", data)  # <?xml-stylesheet href="…"?>


def outside_references(page):
    """Every address in a page, or in an SVG embedded in it, that is neither a #fragment nor embedded data."""
    parser = _Addresses()
    parser.feed(page)
    parser.close()
    outside = []
    for address in map(str.strip, parser.addresses):
        header, _, payload = address.partition(",")
        if header.lower().startswith("data:image/svg+xml"):
            svg = base64.b64decode(payload).decode() if header.lower().endswith(";base64") else unquote(payload)
            outside += outside_references(svg)
        elif not address.lower().startswith(("#", "data:")):
            outside.append(address)
    return outside


def redone(page):
    """Each term of the rule's working, as a reader with a calculator would find it from the lines above."""
    table = page.partition('class="working"')[2].partition("</table>")[0]
    known = {}
    for symbol, working, printed in re.findall(
        r"<tr><td[^>]*>(\w+)</td><td.*?</td><td[^>]*>(.*?)</td><td>(.*?)</td>", table
    ):
        value, formula = float(printed.replace(",", "")), html.unescape(working).replace("×", "*").replace("^", "**")
        names = set(re.findall(r"[A-Za-z]\w*", formula)) - {"min", "max"}
        known[symbol] = eval(formula, known.copy()) if names and names <= known.keys() else value
        assert known[symbol] == pytest.approx(value, rel=3e-3), symbol
    return known
