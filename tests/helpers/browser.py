"""Debian's Chromium, which can reach nothing but this machine."""

import shutil

FLAGS = [
    *("--disable-quic", "--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def browser_page(playwright):
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
    return browser.new_page(viewport={"width": 1440, "height": 900})
