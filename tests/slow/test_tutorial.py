"""The tutorial's files and commands, in order, as a reader would type them."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
from servers import answers
from support import ROOT, free_port, started, wait_for

BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def serve(line, folder):
    log, port = folder / "log", free_port()
    with started([*shlex.split(line), "--port", port], log, cwd=folder):
        wait_for(lambda: answers(f"http://127.0.0.1:{port}/health"), "the UI", log=log)
    return log.read_text()


def run(line, folder):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(line, shell=True, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == ("# exit status 1" in line), (line, done.stdout, done.stderr)
    return done.stdout


def test_the_tutorial_does_what_it_says(tmp_path):
    printed = ""
    for language, title, text in BLOCK.findall((ROOT / "docs" / "tutorial.md").read_text()):
        assert title or language == "sh"
        if title:
            (tmp_path / title).write_text(text)
        for line in [] if title else text.splitlines():
            printed += (serve if line.startswith("barrierbench ui") else run)(line, tmp_path)

    metrics = pd.concat(map(pd.read_csv, tmp_path.glob("runs/*/report/metrics.csv")))
    unsafe = metrics.groupby("algorithm").unsafe_episodes.max()
    assert unsafe["trpo"] > 1000
    assert unsafe["plain"] > 100
    assert unsafe["bf-line"] == unsafe["robust"] == 0
    said = "Certified", "Proved for every state with h ≥ 0", "Refuted", "to compare the algorithms"
    for answer in said:
        assert answer in printed
    assert 0 < float(re.search(r"lowest height: (\S+) m", printed)[1]) < 1
