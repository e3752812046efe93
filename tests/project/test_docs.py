import re
import sys
import types

import pytest
from support import ROOT

from barrierbench.algos.clock import Clock
from barrierbench.algos.registry import METHOD_NAMES, find_method
from barrierbench.bench.cluster.training import Training
from barrierbench.bench.records.study import Study
from barrierbench.experiments.expansion import load_experiment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def workplace(embedded_ray, tmp_path_factory):
    """A folder with as much of runs/quick as the snippets load."""
    out = tmp_path_factory.mktemp("docs") / "runs" / "quick"
    out.mkdir(parents=True)
    small = ["envs=car", "algorithms=bf-line", "seeds=0", "epochs=1", "steps_per_epoch=300"]
    study = Study.extended(out, load_experiment("quick", small))
    study.save()
    Training(study.trials[0], study.checkpoints).advance(0)
    return out.parent.parent


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_snippets_run_and_their_assertions_hold(page, workplace, monkeypatch):
    monkeypatch.chdir(workplace)
    monkeypatch.setitem(sys.modules, "snippets", module := types.ModuleType("snippets"))
    exec("\n".join(blocks(page, "python")), vars(module))


def test_experiment_files_load(tmp_path):
    counts = {}
    for page in PAGES:
        for text in (text for text in blocks(page, "yaml") if text.startswith("envs:")):
            (tmp_path / "example.yaml").write_text(text)
            trials = load_experiment(str(tmp_path / "example.yaml")).trials
            counts.setdefault(page.stem, []).append(len(trials))
    assert counts == {
        "experiments": [8, 30],
        "extending": [2],
        "simulators": [1],
        "uncertainty": [4],
    }


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_setting_and_time_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    settings = {key for name in METHOD_NAMES for key in find_method(name).keys}
    assert [key for key in {*settings, *Clock().collect()} if f"`{key}`" not in manual] == []
