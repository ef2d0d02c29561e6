"""The cells of an .xlsx file that hold an error, or a formula that was never worked out.

The workbook reader gives these as blanks, which would pass for missing values. So they are found in the sheet's XML.
"""

import html
import io
import posixpath
import re
import zipfile

ErrorCells = dict[int, dict[int, str]]  # What each cell shows, by row and then by column, both counted from zero.

_PREFIX = rb"(?:\w+:)?"  # Some writers give every tag a namespace.
_SUSPECT = re.compile(rb"""t=["']e["']|[<:]f[ >/]""")
# A cell that has an error's type or begins with a formula: its attributes, and its contents.
_CELL = re.compile(
    rb"""<%(p)sc (?=[^<>]*(?:t=["']e["']|>\s*<%(p)sf[ >/]))([^<>]*)(?<!/)>((?:[^<]|<(?!/?%(p)sc[ >]))*+)"""
    % {b"p": _PREFIX}
)
_VALUE = re.compile(rb"<%sv(?: [^<>]*)?(?<!/)>([^<]+)" % _PREFIX)
_FORMULA = re.compile(rb"<%sf(?: [^<>]*)?(?<!/)>([^<]*)" % _PREFIX)
_ATTRIBUTE = re.compile(rb"""(\w+)=(?:"([^"]*)"|'([^']*)')""")
_ADDRESS = re.compile(r"([A-Z]{1,3})(\d{1,7})")


def column_letters(column: int) -> str:
    """A for column 0, and AA for column 26."""
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _column_number(letters: str) -> int:
    return sum(26**power * (ord(letter) - ord("A") + 1) for power, letter in enumerate(reversed(letters))) - 1


def _text(xml: bytes) -> str:
    return html.unescape(xml.decode(errors="replace"))


def _attributes(tag: bytes) -> dict[str, str]:
    return {_text(name): _text(double or single) for name, double, single in _ATTRIBUTE.findall(tag)}


def _elements(xml: bytes, name: bytes) -> list[dict[str, str]]:
    return [_attributes(tag) for tag in re.findall(rb"<%s%s\s([^<]*)" % (_PREFIX, name), xml)]


def _sheet_xml(content: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        identifiers = {sheet["name"]: sheet["id"] for sheet in _elements(archive.read("xl/workbook.xml"), b"sheet")}
        links = _elements(archive.read("xl/_rels/workbook.xml.rels"), b"Relationship")
        target = {link["Id"]: link["Target"] for link in links}[identifiers[name]]
        return archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))


def find(content: bytes, sheet_name: str) -> ErrorCells | None:
    """A sheet's error cells; None if the workbook is of a kind in which they cannot be found."""
    try:
        xml = _sheet_xml(content, sheet_name)
    except (KeyError, zipfile.BadZipFile):
        return None
    found: ErrorCells = {}
    for tag, body in _CELL.findall(xml) if _SUSPECT.search(xml) else ():
        attributes, value = _attributes(tag), _VALUE.search(body)
        if attributes.get("t") == "e":
            shown = _text(value[1]) if value else "#VALUE!"
        elif value or attributes.get("t") in ("str", "inlineStr"):  # A formula may rightly give empty text.
            continue
        else:
            formula = _FORMULA.search(body)
            shown = "=" + (_text(formula[1]) if formula else "…")
        address = _ADDRESS.fullmatch(attributes.get("r", ""))
        if address is None:
            return None
        found.setdefault(int(address[2]) - 1, {})[_column_number(address[1])] = shown
    return found
