import json
import re
from pathlib import Path

import pytest

import jaxpomdp as jp
from jaxpomdp.cli.main import run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _code(path):
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    return ["".join(cell["source"]) for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))] if _code(page)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(_code(page)), {})
    assert capsys.readouterr().out


def test_the_manuals_commands_and_options_exist(capsys):
    shown = [match for page in PAGES for match in re.findall(r"(?m)^(?:srun )?jaxpomdp (\w+)(.*)", page.read_text())]
    assert len(shown) > 8
    for command, rest in shown:
        assert run([command, "--help"]) == 0
        assert set(re.findall(r"--[\w-]+", rest)) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs" / "reference.md").read_text())
    assert sorted(listed) == sorted([*jp.__all__, "Grids", "Transition", "Observation"])


def test_links_lead_somewhere():
    for page in PAGES:
        for target, section in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            if section:
                assert re.search(f"(?im)^#+ {section.replace('-', '[ -]')}$", (page.parent / target).read_text()), (
                    page,
                    section,
                )


def test_the_changelog_and_the_citation_have_this_version():
    assert re.findall(r"(?m)^## ([\d.]+)", (ROOT / "CHANGELOG.md").read_text())[0] == jp.__version__
    assert f"\nversion: {jp.__version__}\n" in (ROOT / "CITATION.cff").read_text()
