from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from tests.web.browser import browser, page  # noqa: F401
from voltloop_services.web.report import Chart, Headline, Table, render_report

pytestmark = pytest.mark.xdist_group("browser")

MARKUP = '</script><a href="x"><b>&amp;'


def test_a_report_draws_its_charts_and_shows_markup_as_text(page, tmp_path):  # noqa: F811
    times = [datetime(2025, 5, 15, hour, tzinfo=timezone(timedelta(hours=-7))) for hour in (1, 2)]
    traces = [{"x": times, "y": np.array([1.0, np.nan]), "name": MARKUP}, {"x": times, "y": [2, 3]}]
    blocks = [Chart(MARKUP, traces, note=MARKUP), Table(MARKUP, [MARKUP], [[MARKUP]])]
    path = tmp_path / "report.html"
    html = render_report(MARKUP, MARKUP, blocks, headlines=[Headline(MARKUP, MARKUP)])
    path.write_text(html, encoding="utf-8")
    page.goto(path.as_uri())

    assert page.locator(".legendtext").first.text_content() == MARKUP
    assert page.locator("h1, h2, th, td, strong").all_inner_texts() == [MARKUP] * 6
    assert page.locator("a, b").count() == 0
    drawn = page.locator(".chart").evaluate("(chart) => chart.data[0]")
    assert (drawn["x"][0], drawn["y"]) == ("2025-05-15T01:00:00", [1, None])
