import codecs
import json
import os
import shutil
import subprocess
from html.parser import HTMLParser
from itertools import combinations

import openpyxl
import pandas as pd
import pytest

import multistate as ms

NAMES = ["<script>document.title='ran'</script>", "=1+1", r"$\frac$"]
MODEL = f"""
name = {json.dumps(NAMES[0])}
states = {json.dumps(NAMES)}
currency = "£"
population.size = 100
scenarios."Hämäläinen".run.until = 1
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
    (tmp_path / "model.toml").write_text(MODEL, encoding="utf-8")
    assert command("cea model.toml --engine ode --psa 30 --seed 7 --out found")[0] == 0
    folder = tmp_path / "found"
    page = Page((folder / "report.html").read_text("utf-8"))
    assert set(NAMES) <= set(page.text)
    assert "script" not in dict(page.tags)
    sources = [attrs["src"] for _, attrs in page.tags if "src" in attrs]
    assert len(sources) >= 7
    assert all(source.startswith("data:image/") for source in sources)
    assert {"settings.seed", "7", ms.__version__} <= set(page.text)
    book = openpyxl.load_workbook(folder / "tables.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert "=1+1" in [cell.value for cell in cells]
    assert "f" not in {cell.data_type for cell in cells}
    assert "'=1+1" in list(pd.read_csv(folder / "cea.csv")["strategy"])
    assert (folder / "scenarios.csv").read_bytes().startswith(codecs.BOM_UTF8)
    assert {"Hämäläinen", "£50,000"} <= set(page.text)
    assert command("cea model.toml --out found")[0] == 2

    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed, so the page was not opened in a browser.")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0) + [f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.check_output(
        [browser, *flags, (folder / "report.html").as_uri()], timeout=60
    )
    assert f"{NAMES[0]}: cost-effectiveness" in Page(shown.decode()).text[:10]


def test_uncertainty_comes_before_monte_carlo_error(command, tmp_path):
    line = "cea sick_sicker --engine cohort --psa 200 --seed 1 --wtp 1e5 --wtp 2e4 --evpi-people 9"
    code, out, _ = command(f"{line} --out found")
    assert code == 0
    assert out.index("middle 95% of draws") < out.index("Monte Carlo error")
    text = "".join(Page((tmp_path / "found/report.html").read_text("utf-8")).text)
    icer = pd.read_csv(tmp_path / "found/uncertainty.csv").set_index("outcome").loc["icer"]
    assert text.index(f"({icer['low']:,.0f} to {icer['high']:,.0f})") < text.index("Monte Carlo")
    assert "for 9 people a year over 10 years, discounted at 3%" in text
    assert set(pd.read_csv(tmp_path / "found/net_benefit.csv")["wtp"]) == {1e5, 2e4}


def test_no_two_texts_of_a_diagram_overlap_and_each_arrow_has_its_own_name():
    states = [f"state number {index}" for index in range(12)]
    links = [(a, b) for a in range(11) for b in (a + 1, a - 2, a + 3) if 0 <= b < 11]
    moves = {f"move_{a}_{b}": {"from": states[a], "to": states[b], "rate": 1} for a, b in links}
    moves["death"] = {"from": states[:-1], "to": states[-1], "rate": 1}
    figure = ms.Model.from_dict({"states": states, "transitions": moves}).plot()
    boxes = {text.get_text(): text.get_window_extent() for text in figure.axes[0].texts}
    assert (
        sorted(boxes)
        == sorted([*states, *moves])
        == sorted(x.get_text() for x in figure.axes[0].texts)
    )
    assert not any(a.overlaps(b) for a, b in combinations(boxes.values(), 2))
    for a, b in links:
        heights = [boxes[name].y0 for name in (states[a], f"move_{a}_{b}", states[b])]
        assert heights in (sorted(heights), sorted(heights, reverse=True))
