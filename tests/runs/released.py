"""Output folders as each release wrote them, with only the headings of a table, and the title and footer of a page."""

import json
from pathlib import Path

FOLDERS = json.loads(Path(__file__).with_name("released_folders.json").read_text())


def lay_out(name, folder):
    folder.mkdir()
    for file, text in FOLDERS[name].items():
        (folder / file).write_bytes(text.encode())
    return folder
