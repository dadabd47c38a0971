"""The pages in headless Chromium."""

import re
import time
from contextlib import contextmanager
from datetime import datetime
from typing import get_args
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from idlecast.collector.roster import editing_roster
from idlecast.collector.web import charts
from idlecast.collector.web.http_token import http_token
from idlecast.collector.web.viewer_clock import typed_time
from idlecast.fleet.listing import SortKey, list_hosts
from idlecast.fleet.view import FleetView
from idlecast.models.forecast import Now
from idlecast.protocol.messages import Gpu, Hardware, Hour, Run, Spell
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord, Standing
from tests.collector.support import NOW, batch, guarded, status
from tests.support.browser import chromium
from tests.support.messages import boast, sample_forecast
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


def overflow_px(page):
    page.wait_for_load_state()  # the text can be there before the style sheet is
    return page.evaluate("document.documentElement.scrollWidth - innerWidth")


def standing(host, achieved=1.0, proof=1.0):
    """Of a host that promised certainty."""
    record = tuple(HorizonRecord(horizon_s, 50, 1, achieved, 0, achieved, proof) for horizon_s in AUDITED_HORIZONS_S)
    return Standing(host=host, record=record)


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
        headers = page.locator("#table th")
        names = page.locator("#table td.name a")
        headers.get_by_text("1 h chance").click()
        expect(names).to_have_text([f"h{n:02}" for n in range(19, 4, -1)])
        page.get_by_role("link", name="Next").click()
        expect(names).to_have_text(["h04", "h03", "h02", "h01", "h20"])
        with page.expect_navigation():  # typing does nothing until the next page has its script
            page.click(".tile.idle")
        page.get_by_label("Search hosts").fill("0")
        expect(names).to_have_text([f"h{n:02}" for n in range(10, 0, -1)])
        headers.get_by_text("1 h chance").click()
        expect(names).to_have_text([f"h{n:02}" for n in range(1, 11)])
        expect(page.locator("[aria-sort=ascending]")).to_have_text("1 h chance")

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
        assert overflow_px(page) <= 0
        page.locator("#table").get_by_text(MARKUP).click()
        expect(page.locator("h1")).to_have_text(MARKUP)
        expect(page).to_have_title(f"{MARKUP} · idlecast")
        for part, count in {
            "main img": 0,
            ".empty": 0,
            ".heat i": 168,
            ".heat .s8": 10,
            "#survival .mark": 1,
        }.items():
            expect(page.locator(part)).to_have_count(count)
        expect(page.locator("#bounds")).to_contain_text("95% of idle spells last 4 min or more in all")
        expect(page.locator("#load polygon")).to_be_visible()
        expect(page.locator("#spells table")).to_contain_text("10 h")
        expect(page.locator("#scores tr", has_text="1 h")).to_contain_text("90%100%")
        expect(page.locator("body")).to_have_css("background-color", "rgb(14, 19, 24)")
        assert overflow_px(page) <= 0


def test_each_kind_of_job_is_ranked_on_the_viewers_clock_and_bad_input_is_explained(browser, collector):
    working = Now("busy", int(time.time()), 90, 4, None)
    collector.send(sample_forecast("free", mean_life_s=10**7), sample_forecast("old", plans=None))
    collector.send(sample_forecast("working", now=working, survival=None))
    wait_until(lambda: collector.http.get("/api/v1/hosts").json()["total"] == 3)
    with visit(browser, collector, timezone_id="Asia/Kathmandu") as page:
        ranking = page.locator("#ranking")
        expect(page.locator("#capacity")).to_contain_text("UTC+05:45")
        noon = page.locator("#capacity .tick", has_text="12:00").first
        ahead_s = float(noon.locator("line").get_attribute("x1").rstrip("%")) / 100 * 48 * 3600
        assert (time.time() + ahead_s + 5.75 * 3600) % 86400 == pytest.approx(12 * 3600, abs=300)
        expect(ranking.locator("a")).to_have_text(["free", "old"])
        page.fill("#duration", "1h")
        expect(ranking.locator(".checkpoints")).to_have_text(["none needed", re.compile(r"every \d+ min")])

        page.get_by_label("Later").check()
        expect(ranking.locator("th", has_text="Best start")).to_be_visible()
        expect(ranking.locator("tr", has_text="working")).to_contain_text("busy")
        expect(ranking.locator("tr", has_text="old")).to_contain_text("cautious")
        page.fill("#start", "22:00")
        expect(page.locator("#question")).to_contain_text(re.compile(r"from \w+ 22:00 \(Asia/Kat\w+, UTC\+05:45\)"))
        for typed, problem in (("2020-01-01T10:00", "in the past"), ("3d", "within 48 hours"), (MARKUP, "not a start")):
            page.fill("#start", typed)
            expect(ranking).to_contain_text(problem)
        expect(page.locator("main img")).to_have_count(0)

        page.get_by_label("By a deadline").check()
        expect(page.locator("#start")).to_be_hidden()
        for typed, problem in (("30m", "shorter than the job"), ("8d", "7 days"), ("25:00", "not a deadline")):
            page.fill("#deadline", typed)
            expect(ranking).to_contain_text(problem)
        page.fill("#duration", "18h")
        page.fill("#deadline", "24h")
        page.reload()
        asked = collector.http.get("/api/v1/pick?duration=18h&deadline=24h").json()["hosts"]
        expect(page.locator("#question")).to_contain_text("18 h of idle time in all")
        expect(ranking.locator("a")).to_have_text([pick["host"] for pick in asked])

    with browser.new_context(base_url=collector.url, java_script_enabled=False) as context:
        page = context.new_page()
        page.goto("/?search=free&start=best")
        page.fill("#start", "22:00")
        page.press("#start", "Enter")
        expect(page.locator("#question")).to_contain_text("22:00 (UTC)")
        expect(page.locator("#table td.name a")).to_have_text(["free"])


def test_a_host_that_breaks_promises_is_marked_everywhere_beside_its_name_and_hardware(browser, collector, tmp_path):
    hardware = Hardware(2**35, 2**33, "x86_64", "linux", (Gpu("<img src=x>", 2, 2**34),))
    now_s = int(time.time())
    for at_s in range(now_s - 86400, now_s - 3600, 3600):
        collector.send(boast(at_s, "boaster"), sample_forecast("boaster", at_s + 60, now=Now("busy", at_s, 90, 4, 9)))
    collector.send(boast(now_s, "boaster", label=MARKUP, hardware=hardware, policy="lab"), sample_forecast("kept"))
    with editing_roster(tmp_path, "default") as roster:
        roster.change("boaster", name="lab-01", tags=("room-" + "4" * 58,))
        roster.change("kept", held=True)
    wait_until(lambda: collector.http.get("/api/v1/hosts").json()["total"] == 2)
    wait_until(lambda: collector.http.get("/api/v1/audit").json()["break_promises"])
    with visit(browser, collector, viewport={"width": 360, "height": 740}) as page:
        expect(page.locator(".tile.held")).to_contain_text("1")
        expect(page.locator("#promises tr", has_text="1 h")).to_contain_text("100%0%")
        page.get_by_role("link", name="Show which").click()
        expect(page.locator("#table td.name a")).to_have_text(["lab-01"])
        for part in ("#table", "#ranking"):
            for words in ("breaks promises", "claims >99.9%", "room-4"):
                expect(page.locator(f"{part} tr", has_text="lab-01")).to_contain_text(words)
        for width in (1061, 861, 601, 360):
            page.set_viewport_size({"width": width, "height": 740})
            assert overflow_px(page) <= 0, width
        page.get_by_label("Sort by").get_by_text("Free memory").click()
        expect(page.locator("#table").get_by_text("8G")).to_be_visible()

        page.locator("#table").get_by_text("lab-01").click()
        expect(page.locator("h1")).to_have_text("lab-01")
        expect(page.locator("#notices")).to_contain_text("This host breaks its promises")
        expect(page.locator("#figures")).to_contain_text("claims >99.9%")
        expect(page.locator("#facts dd")).to_have_text(
            ["lab", "linux on x86_64", "8G free of 32G", "2 \u00d7 <img src=x> (16G)"]
        )
        assert overflow_px(page) <= 0
    assert "idlecast release kept" in collector.http.get("/hosts/kept").text


@pytest.mark.parametrize("descending", [False, True])
def test_every_column_sorts_the_whole_fleet_by_the_figure_that_it_shows(descending):
    view = FleetView(lambda: NOW)
    for n in range(40):
        now = Now("busy" if n % 7 == 0 else "idle", NOW - 500 - n * 37 % 11, 1, 1 + n % 5, None)
        hardware = Hardware(9, n % 4, "x86_64", "linux") if n % 3 else None
        view.apply_forecast(
            sample_forecast(f"h{n:02}", NOW - n % 9, 9000 * (1 + n * 7 % 13), now=now, hardware=hardware)
        )
        view.apply_standing(standing(f"h{n:02}", achieved=(1, 1, 0.5)[n % 3], proof=n % 2))
    view.apply_status(status("lost", "h05"))
    view.apply_status(status("online", "silent"))
    view.drop_host("h06")
    figures = {
        "name": lambda host: host.host,
        "state": lambda host: ("idle", "busy", "unknown", "lost").index(host.condition),
        "time_in_state": lambda host: host.since and -host.since,
        "chance": lambda host: host.chance_1h,
        "safe_time": lambda host: host.safe_s,
        "cores": lambda host: host.cores,
        "free_memory": lambda host: host.hardware and host.hardware.free_memory_bytes,
        "forecast_age": lambda host: host.issued_at and -host.issued_at,
    }
    _, by_name = list_hosts(view, limit=99)
    for key in get_args(SortKey):
        figure = figures[key]
        expected = sorted((host for host in by_name if figure(host) is not None), key=figure, reverse=descending)
        expected += [host for host in by_name if figure(host) is None]
        pages = [list_hosts(view, sort=key, descending=descending, offset=at, limit=15)[1] for at in (0, 15, 30, 45)]
        assert [host for page in pages for host in page] == expected, key


def test_typed_times_and_axes_follow_a_change_to_daylight_saving_time():
    berlin = ZoneInfo("Europe/Berlin")
    eve_s = int(datetime(2027, 3, 27, 23, tzinfo=berlin).timestamp())
    for typed, hours in {"23:00": 0, "8:00": 8, "2027-03-28 08:00": 8, "08:00Z": 10}.items():
        assert typed_time(typed, berlin, eve_s + 30).timestamp() == eve_s + hours * 3600, typed
    ticks = charts.outlook_chart(sample_forecast(issued_at=eve_s), eve_s, berlin).across
    assert [(round(tick.at * 0.48), tick.text) for tick in ticks[:3]] == [(1, "00:00"), (6, "06:00"), (12, "12:00")]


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
        "/?sort=-nothing&show=nothing&kind=nothing": "Need attention",
        "/?start=best&deadline=8h": "not both",
        "/?start=9999-12-31T23:59": "within 48 hours",
        "/?deadline=0001-01-01": "has passed",
        "/hosts/new": "Nothing can be judged yet",
        "/hosts/bare": "No load forecast",
        "/hosts/ahead": "Set the host's clock",
        "/hosts/ancient": "Not on offer",
        "/hosts/twin": "reset-identity",
        "/hosts/<b>": "&lt;b&gt;",
    }.items():
        assert words in collector.http.get(path, headers={"Accept": "text/html"}, follow_redirects=True).text, path
    assert "(UTC)" in collector.http.get("/", headers={"Cookie": "idlecast_zone=Nowhere/Town"}).text
