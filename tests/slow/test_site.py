"""The manual as MkDocs builds it, opened as files in a browser. Needs Chromium."""

import importlib
import subprocess
import sys

from browser import browser_page
from playwright.sync_api import expect, sync_playwright
from support import ROOT

NAMES = "envs", "algos", "algos.overrides", "bench", "analysis"
PACKAGES = [f"barrierbench.{name}" for name in NAMES]


def test_search_maths_and_the_api_work_offline(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-d", tmp_path], cwd=ROOT, check=True)
    with sync_playwright() as playwright:
        page, requests = browser_page(playwright), []
        page.on("request", lambda request: requests.append(request.url))
        expect.set_options(timeout=60_000)
        page.goto((tmp_path / "index.html").as_uri())
        page.get_by_role("textbox", name="Search").press_sequentially("c_h")
        page.locator(".md-search-result__link[href*='guarantee.html']").first.click()
        expect(page.locator("math[display=block]")).to_be_visible()
        assert "$" not in page.locator("article").inner_text()

        page.get_by_role("link", name="gate.py").click()
        expect(page.locator("article")).to_contain_text("def decide")

        page.goto((tmp_path / "docs" / "reference" / "api.html").as_uri())
        for package in PACKAGES:
            for name in importlib.import_module(package).__all__:
                docstring = page.locator(
                    f"[id='{package}.{name}'] ~ .doc-contents > p:not([class])"
                )
                assert docstring.count(), name
        assert {url.partition(":")[0] for url in requests} <= {"file", "data"}

        page.set_viewport_size({"width": 390, "height": 800})
        for path in (tmp_path / "docs").rglob("*.html"):
            if 'display="block"' in path.read_text():
                page.goto(path.as_uri())
                overflow = "article => article.scrollWidth - article.clientWidth"
                assert page.locator("article").evaluate(overflow) < 20, path.name
