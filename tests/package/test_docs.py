"""The README and the docs: their code runs, and their links and commands lead somewhere."""

import re

import pytest
from support import ROOT

import firedrake_dln

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.acceptance(but=["README.md", "irksome.md", "method.md"])
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))], ids=lambda page: page.name)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(text(page)):
        exec(compile(code, str(page), "exec"), names)
        assert capsys.readouterr().out == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_exist(page):
    links = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text(page))]
    paths = [ROOT / path for path in re.findall(r"\b(?:examples|benchmarks|scripts|tests)/[\w./-]*\w", text(page))]
    assert [path for path in links + paths if not path.exists()] == []


def test_every_example_is_in_the_index():
    index = text(ROOT / "examples" / "README.md")
    assert [path.name for path in (ROOT / "examples").glob("*.*py*") if f"({path.name})" not in index] == []


def test_every_public_name_is_in_the_reference():
    reference = text(ROOT / "docs" / "reference.md")
    assert [name for name in firedrake_dln.__all__ if f"`{name}" not in reference] == []
