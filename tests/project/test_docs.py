"""Runs every example in the docs, each page in an empty folder."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import multistate as ms
from multistate.cli import main
from multistate.engines.catalogue import support_table
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(toml|python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            path = Path(re.match(r"# ([\w.]+)", code)[1])
            with path.open("a") as file:
                file.write(code)
        else:
            for arguments in re.findall(r"(?:^|bin/)multistate (.*)", code, re.MULTILINE):
                monkeypatch.setattr(sys, "argv", ["multistate", *shlex.split(arguments)])
                with pytest.raises(SystemExit) as ended:
                    main()
                assert ended.value.code == 0


def test_the_support_table_is_the_engines_own():
    assert support_table() in (ROOT / "docs" / "engines.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    assert [name for name in ms.__all__ if name not in text and getattr(ms, name)] == [
        "__version__"
    ]
