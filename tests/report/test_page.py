import csv
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from tests.helpers.browser import look_at
from xbar_sort.io.output.spreadsheets import write_csv
from xbar_sort.report.findings import Finding
from xbar_sort.report.page import Page
from xbar_sort.report.style import plain_label, plot_style

MARKUP = '"><marquee>&amp; {{ 7 * 7 }} $\\nope$ 漢'


@plot_style()
def small_plot(title="A line"):
    figure = Figure(figsize=(3, 2))
    axes = figure.subplots()
    axes.semilogy([1, 10, 1000])
    axes.set_title(plain_label(title))
    return figure


@pytest.mark.slow
def test_text_stays_text_in_a_browser(tmp_path):
    page = Page(MARKUP, MARKUP)
    page.section(MARKUP)
    page.text("long" * 200)
    page.code(MARKUP, folded_as=MARKUP)
    page.table(pd.DataFrame({MARKUP: [MARKUP, "wide" * 200]}), MARKUP)
    page.findings([Finding(source="", quantity=MARKUP, published=MARKUP, ours=None, data=MARKUP, reason=MARKUP)])
    page.figure(small_plot("$\\nope$ 漢\n"), MARKUP)
    page.headline(MARKUP, MARKUP, MARKUP)
    page.warning(MARKUP)
    page.write(tmp_path / "page.html")
    seen = look_at(tmp_path / "page.html", tmp_path, width=500)
    assert "marquee" not in seen["tags"] and seen["scripts"] == 0
    assert seen["headings"] == [MARKUP] and seen["cells"].count(MARKUP) == 5
    assert seen["images"] == [450] and seen["overflow"] == 0


def test_a_page_needs_no_other_file_and_ignores_the_users_style():
    def html():
        page = Page("Title")
        page.section("Part")
        page.figure(small_plot(), "Caption")
        page.warning("Added last")
        return page.html()

    text = html()
    assert [link[:11] for link in re.findall(r'(?:src|href)="([^"]*)', text)] == ["#part-1", "data:image/"]
    assert text.index("Added last") < text.index("Part")
    with matplotlib.rc_context({"text.usetex": True, "savefig.facecolor": "black", "font.size": 30}):
        assert html() == text


def test_cells_are_rounded_and_missing_ones_marked():
    page = Page("Title")
    table = pd.DataFrame({"a": [1234567, 2], "b": [1.23456e-4, np.nan], "c": [99.949, 1.0], "d": [True, False]})
    page.table(table, formats={"c": ".1f"})
    page.findings([Finding(source="", quantity="q", published=None, ours=92.8912, unit="%", data="d", reason="r")])
    cells = re.findall(r"<td[^>]*>([^<]*)", page.html())
    assert cells == ["1,234,567", "0.0001235", "99.9", "yes", "2", "–", "1.0", "no", "q", "–", "92.89%", "d", "r"]


def test_a_file_name_that_is_not_utf8_can_be_written(tmp_path):
    Page("caf\udce9.bin").write(tmp_path / "page.html")
    assert "caf?.bin" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_spreadsheet_gets_text_as_text_and_numbers_as_numbers(tmp_path):
    names = ["=1+1", "-2", "007", 'née, "a"\nb', "", None]
    write_csv(pd.DataFrame({"@name": names, "n": [-1, 2, 3, 4, 5, 6], "x": [-0.5, *[np.nan] * 5]}), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'@name", "n", "x"]
    assert [row[0] for row in rows] == ["'=1+1", "'-2", "'007", names[3], "", ""]
    assert rows[0][1:] == ["-1", "-0.5"] and rows[1][1:] == ["2", ""]
