import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

import openpyxl
import pandas as pd
import pytest

import multistate as ms

NAMES = ["<script>document.title='ran'</script>", "=1+1", r"$\frac$"]
MODEL = f"""
name = {json.dumps(NAMES[0])}
states = {json.dumps(NAMES)}
population.size = 100
run.until = 2
parameters = {{ x = {{ value = 1, dist = "uniform(0, 2)", range = [0, 2] }}, on = 0 }}
transitions."=2+2" = {{ from = {json.dumps(NAMES[0])}, to = "=1+1", rate = "x + on" }}
outcomes.cost = {{ initial = "on", states = {{ "=1+1" = 2 }} }}
outcomes.qaly.states."=1+1" = 1
[strategies]
{json.dumps(NAMES[0])} = {{}}
"=1+1" = {{ parameters.on = 1 }}
{json.dumps(NAMES[2])} = {{ parameters.on = 2 }}
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)


def test_the_command_prints_the_icer(command):
    code, out, _ = command("cea sick_sicker --engine cohort")
    assert (code, "107,988" in out) == (0, True)


def test_names_stay_text_in_the_page_and_the_sheets(command, tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    assert command("cea model.toml --engine ode --psa 30 --seed 7 --out found")[0] == 0
    folder = tmp_path / "found"
    page = Page((folder / "report.html").read_text())
    assert set(NAMES) <= set(page.text)
    assert "script" not in dict(page.tags)
    sources = [attrs["src"] for _, attrs in page.tags if "src" in attrs]
    assert len(sources) == 7
    assert all(source.startswith("data:image/") for source in sources)
    assert {"settings.seed", "7", ms.__version__} <= set(page.text)
    book = openpyxl.load_workbook(folder / "tables.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert "=1+1" in [cell.value for cell in cells]
    assert "f" not in {cell.data_type for cell in cells}
    assert "'=1+1" in list(pd.read_csv(folder / "cea.csv")["strategy"])
    assert command("cea model.toml --out found")[0] == 2

    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed, so the page was not opened in a browser.")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.check_output(
        [browser, *flags, (folder / "report.html").as_uri()], timeout=60
    )
    assert f"{NAMES[0]}: cost-effectiveness" in Page(shown.decode()).text[:10]
