"""The manual agrees with the tree: its links lead somewhere, and its Python runs."""

import importlib
import re

import pytest

from gridfence_simulators.example import write_example
from tests.support.reference import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
PYTHON_PAGE = (ROOT / "docs/reference/python.md").read_text()


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_page_and_a_heading_and_every_page_is_linked():
    broken, linked = [], {ROOT / "README.md"}
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
            target = (page.parent / path).resolve() if path else page
            linked.add(target)
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
    assert set(PAGES) <= linked


def test_every_public_name_can_be_imported():
    rows = re.findall(r"^\| `(gridfence_[\w.]+)` \| (.*) \|$", PYTHON_PAGE, flags=re.MULTILINE)
    assert rows
    for module, names in rows:
        missing = [
            n for n in re.findall(r"`(\w+)`", names) if not hasattr(importlib.import_module(module), n)
        ]
        assert missing == [], module


@pytest.mark.parametrize(
    "example",
    re.findall(r"```python\n(.*?)```", PYTHON_PAGE, flags=re.DOTALL),
    ids=["allocate", "shape", "flow", "plan"],
)
def test_the_python_examples_run(example, tmp_path, monkeypatch, capsys):
    write_example(tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(example, {})
    assert re.search(r"\d", capsys.readouterr().out)
