"""The link that `ui` prints, in a browser. Needs Chromium: apt install chromium."""

import re

from browser import browser_page
from made_up import study
from playwright.sync_api import expect, sync_playwright
from servers import answers
from support import free_port, started, wait_for

from barrierbench.analysis.report import write_report
from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.mlflow_views import save_views
from barrierbench.bench.records.study import Study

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

        first, _ = re.findall(r"Open (\S+) to compare", log.read_text())
        page.goto(first)
        expect(page.get_by_text("6 matching runs")).to_be_visible()
        expect(page.get_by_text("no unsafe episode is BF Single").first).to_be_in_viewport()
        for column in ("final/reward", "unsafe_episodes"):
            expect(page.get_by_role("columnheader", name=column).last).to_be_in_viewport()
        rewards = page.locator('[role=gridcell][col-id*="final/reward"]')
        expect(rewards.nth(2)).to_be_in_viewport()
        from_the_top = sorted(rewards.all(), key=lambda cell: cell.bounding_box()["y"])
        values = [float(re.match(r"-?[\d.]+", cell.inner_text())[0]) for cell in from_the_top]
        assert len(values) == 3
        assert values == sorted(values, reverse=True)

        report = follow(page, "Open the report")
        expect(report.frame_locator("iframe").locator("h1")).to_have_text("barrierbench: study")

        page.goto(
            first.partition("#")[0] + save_views(Store(Study.load(tmp_path / "out")), "CHART")[ODD]
        )
        page.reload()
        expect(page.get_by_test_id("search-box")).to_have_value(re.compile("LIKE 'o_dd"))
        charts = page.get_by_test_id("experiment-view-compare-runs-card")
        expect(charts.first).to_contain_text("episode_reward")
        expect(charts.first.locator(".js-fill")).to_have_count(3)


def test_on_a_phone_the_names_stay_in_view_and_the_panels_stack(tmp_path):
    write_report(study(envs=["car"]), tmp_path)
    with sync_playwright() as playwright:
        page = browser_page(playwright)
        page.set_viewport_size({"width": 390, "height": 800})
        page.goto((tmp_path / "index.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        page.locator("#results .scroll").evaluate("box => box.scrollLeft = 1000")
        assert 0 <= page.locator("#results td").first.bounding_box()["x"] < 20
        curves = page.locator("#learning img").first.bounding_box()
        assert curves["height"] > 2 * curves["width"]
