"""The pages in headless Chromium."""

import time
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from idlecast.collector.web.http_token import http_token
from idlecast.models.forecast import Now
from idlecast.protocol.messages import Hour, Run, Spell
from tests.collector.support import batch, guarded, status
from tests.support.browser import chromium
from tests.support.messages import sample_forecast
from tests.support.waiting import wait_until

MARKUP = '<img src=x onerror="document.title=1"></title>{{7*7}}' + "W" * 45
expect.set_options(timeout=90_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@contextmanager
def visit(browser, collector, **options):
    """Fails on a script error, on a breach of the content policy, and on a request to anywhere else."""
    with browser.new_context(base_url=collector.url, **options) as context:
        page, trouble = context.new_page(), []
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("console", lambda line: "Content Security" in line.text and trouble.append(line.text))
        page.on("request", lambda request: request.url.startswith(collector.url) or trouble.append(request.url))
        page.clock.install()
        page.goto("/")
        yield page
        assert trouble == []


def refreshed(page, locator):
    """Runs the page's clock, without reloading it, until `locator` shows."""
    wait_until(lambda: page.clock.run_for(5000) or page.wait_for_timeout(300) or locator.is_visible())


def test_an_empty_fleet_fills_itself_and_can_be_ranked_searched_and_paged(browser, collector):
    with visit(browser, collector) as page:
        expect(page.get_by_text("No hosts yet")).to_be_visible()
        collector.send(*(sample_forecast(f"h{n:02}", mean_life_s=3600 * n, synthetic=True) for n in range(1, 21)))
        collector.send(status("paused", "h20"))
        refreshed(page, page.locator(".tile.paused", has_text="1"))
        expect(page.locator(".tile.idle")).to_contain_text("19")
        expect(page.locator("#notices")).to_contain_text("20 of these hosts are generated")
        expect(page.locator("#capacity polyline")).to_be_visible()

        page.fill("#duration", "19h")
        expect(page.locator("#ranking tr").nth(1)).to_contain_text("37%")
        expect(page.locator("#ranking a").first).to_have_text("h19")
        page.fill("#duration", "soon")
        expect(page.locator("#ranking")).to_contain_text("is not a duration")

        page.get_by_role("link", name="Next").click()
        expect(page.locator("#table td.name a")).to_have_text([f"h{n}" for n in range(16, 21)])
        page.get_by_label("Search hosts").fill("h07")
        expect(page.locator("#table td.name a")).to_have_text(["h07"])
        page.click(".tile.paused")
        expect(page.locator("#table")).to_contain_text("No host matches")

        collector.__exit__()
        refreshed(page, page.locator("#stale"))


def test_a_host_page_is_full_fits_a_phone_in_the_dark_and_keeps_the_label_as_text(browser, collector):
    start = int(time.time()) // 3600 * 3600 - 86400
    collector.send(*(sample_forecast(issued_at=at, expires_at=at + 3600) for at in range(start, start + 86401, 3600)))
    hours = [Hour(start + 3600 * hour, 0, 3600, 1, 1, 3600, 3) for hour in range(10)]
    collector.send(batch([Spell("idle", start, start + 36000), *hours]), sample_forecast(label=MARKUP))
    wait_until(lambda: collector.http.get("/api/v1/hosts?state=idle").json()["total"])
    with visit(browser, collector, viewport={"width": 360, "height": 740}, color_scheme="dark") as page:
        overflow = "document.documentElement.scrollWidth - innerWidth"
        assert page.evaluate(overflow) <= 0
        page.locator("#table").get_by_text(MARKUP).click()
        expect(page.locator("h1")).to_have_text(MARKUP)
        expect(page).to_have_title(f"{MARKUP} · idlecast")
        for part, count in {
            "main img": 0,
            ".empty": 0,
            ".heat i": 168,
            ".heat .s8": 10,
            "#survival .mark": 3,
        }.items():
            expect(page.locator(part)).to_have_count(count)
        expect(page.locator("#load polygon")).to_be_visible()
        expect(page.locator("#spells table")).to_contain_text("10 h")
        expect(page.locator("#scores tr", has_text="1 h")).to_contain_text("90%100%")
        expect(page.locator("body")).to_have_css("background-color", "rgb(14, 19, 24)")
        assert page.evaluate(overflow) <= 0


def test_a_browser_logs_in_with_the_token(browser, mosquitto, tmp_path):
    with guarded(tmp_path, mosquitto.access) as collector, visit(browser, collector) as page:
        for token, outcome in (("wrong", "not this collector's token"), (http_token(tmp_path), "No hosts yet")):
            page.fill("#token", token)
            page.click("button")
            expect(page.get_by_text(outcome)).to_be_visible()
        assert page.url == f"{collector.url}/"


def test_hosts_that_are_bare_odd_or_faulty_have_pages_that_say_so(collector):
    now_s = int(time.time())
    bare = {"survival": None, "safe_s": None, "outlook": None, "load": None, "next_hour": {}}
    collector.send(
        status("online", "new"),
        sample_forecast("bare", now=Now("busy", 0, None, 0.001, None), utc_offset_s=-86400, **bare),
        sample_forecast("ahead", 2**33 - 1000, clock_offset_s=-(2**33)),
        sample_forecast("ancient", 0, now=Now("idle", 0, None, 1, None), clock_offset_s=2**33),
        *(sample_forecast("twin", now_s - 9 + turn, run=Run("ab"[turn % 2], 1)) for turn in range(5)),
    )
    wait_until(lambda: collector.http.get("/api/v1/hosts?status=clone").json()["total"])
    for path, words in {
        "/?page=99": "Need attention",
        "/hosts/new": "Nothing can be judged yet",
        "/hosts/bare": "No load forecast",
        "/hosts/ahead": "Set the host's clock",
        "/hosts/ancient": "Not on offer",
        "/hosts/twin": "reset-identity",
        "/hosts/<b>": "&lt;b&gt;",
    }.items():
        assert words in collector.http.get(path, headers={"Accept": "text/html"}, follow_redirects=True).text, path
