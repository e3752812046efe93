"""The link that `ui` prints, in a browser. Needs Chromium: apt install chromium."""

import re

from browser import browser_page
from playwright.sync_api import expect, sync_playwright
from servers import answers
from support import free_port, started, wait_for

ODD = "o'dd [one] <b>"
EXPERIMENT = f"""
envs: [double-integrator, {{name: double-integrator, label: "{ODD}", mass: 0.9}}]
algorithms: [trpo, lag, bf-single]
seeds: [0, 1]
epochs: 4
steps_per_epoch: 1000
num_envs: 10
critic_steps: 5
"""


def test_from_the_printed_link_to_the_report(tmp_path):
    (tmp_path / "study.yaml").write_text(EXPERIMENT)
    log, port = tmp_path / "log", free_port()
    with started(["barrierbench", "run", "study.yaml", "--out", "out"], log, cwd=tmp_path) as run:
        assert run.wait(600) == 0, log.read_text()
    with (
        started(["barrierbench", "ui", "out", "--port", port], log, cwd=tmp_path),
        sync_playwright() as playwright,
    ):
        wait_for(lambda: answers(f"http://127.0.0.1:{port}/health"), "the UI", log=log)
        page = browser_page(playwright)
        expect.set_options(timeout=120_000)

        def follow(page, name):
            with page.expect_popup() as opened:
                page.get_by_role("link", name=name).click()
            return opened.value

        def expect_the_comparison(page):
            charts = page.get_by_test_id("experiment-view-compare-runs-card")
            for at, metric in enumerate(("episode_reward", "episode_cost", "unsafe_episodes")):
                expect(charts.nth(at)).to_contain_text(metric)
                expect(charts.nth(at)).to_be_in_viewport()
                expect(charts.nth(at)).to_contain_text("bf-single")
                expect(charts.nth(at).locator(".js-fill")).to_have_count(3)
            expect(page.get_by_text("6 matching runs")).to_be_visible()

        first, _ = re.findall(r"Open (\S+) to compare", log.read_text())
        page.goto(first)
        expect_the_comparison(page)
        page = follow(page, ODD)
        expect(page.get_by_test_id("search-box")).to_have_value(re.compile("LIKE 'o_dd"))
        expect_the_comparison(page)
        page = follow(page, "Open the report")
        expect(page.frame_locator("iframe").locator("h1")).to_have_text("barrierbench: study")
