from dataclasses import replace

from idlecast.collector.replay.one_host import HostResult, ReplayOptions
from idlecast.collector.replay.report import HtmlReport
from idlecast.collector.replay.run import ReplaySummary, replay_fleet
from tests.collector.replay.fleet import fleet
from tests.support.browser import chromium

MARKUP = '<img src=x onerror="document.title=1"></title>'


def test_the_report_shows_the_summary_in_a_browser(tmp_path):
    options, hosts = ReplayOptions(("by-age", "tde")), fleet(4)
    report = HtmlReport("state", options)
    summary = replay_fleet([replace(hosts[0], host=MARKUP), *hosts[1:]], options, on_host=report.add_host)
    summary.failed[MARKUP + "2"] = MARKUP
    (path := tmp_path / "report.html").write_text(report.render(summary, [MARKUP.replace("/", "")]), "utf-8")
    with chromium() as browser:
        page, requests = browser.new_page(viewport={"width": 360, "height": 700}), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri(), timeout=90_000)

        def rows(label):
            return page.get_by_role("region", name=label).locator("tbody tr").all_inner_texts()

        assert (requests, page.locator("img").count()) == ([path.as_uri()], 0)
        assert [row.split("\t")[0] for row in rows("Hosts")] == [MARKUP, "h1", "h2", "h3"]
        assert f"{summary.table()['state_error']['tde']:.4f}" in rows("Scores")[0]
        policies = {row.split()[0]: row.split()[-1] for row in rows("Placement")}
        assert policies == {name: f"{placed.wasted_cpu_hours:,.0f}" for name, placed in summary.placement.items()}
        assert policies.keys() >= {"random", "ten-day", "longest-idle", "by-age"}
        assert page.locator("svg:has(circle)").count() == 5
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        light = page.evaluate("getComputedStyle(document.body).backgroundColor")
        page.emulate_media(color_scheme="dark")
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light


def test_a_report_with_nothing_scored_says_why():
    report = HtmlReport("load", ReplayOptions())
    report.add_host(HostResult("brief"))
    assert "--warm-up" in report.render(ReplaySummary(ReplayOptions(), hosts=1), ["brief.csv"])
