import doctest
import importlib
import inspect
import re
import runpy
import sys
import types

import pytest
from support import ROOT, trained

from barrierbench.algos.clock import Clock
from barrierbench.algos.registry import METHOD_NAMES, find_method
from barrierbench.experiments.expansion import load_experiment

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def workplace(embedded_ray, tmp_path_factory):
    """A folder with as much of runs/quick as the snippets load."""
    out = tmp_path_factory.mktemp("docs") / "runs" / "quick"
    out.parent.mkdir()
    trained(out, "car", "bf-line", epochs=1, steps_per_epoch=300)
    (out.parent.parent / "results").symlink_to(ROOT / "results")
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
        "trainers": [2],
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


def test_the_settings_page_is_what_the_declarations_give():
    generator = runpy.run_path(str(ROOT / "docs" / "site" / "settings_page.py"))
    page = generator["PAGE"].read_text()
    assert page == generator["up_to_date"](page), "run docs/site/settings_page.py"


def test_the_stub_of_algos_is_up_to_date():
    generator = runpy.run_path(str(ROOT / "docs" / "site" / "algos_stub.py"))
    assert generator["STUB"].read_text() == generator["up_to_date"](), "run docs/site/algos_stub.py"


def public_functions_and_classes():
    for name in "envs", "algos", "algos.overrides", "bench", "analysis":
        package = importlib.import_module(f"barrierbench.{name}")
        for member in package.__all__:
            if member not in ("Array", "TOLERANCE"):
                yield getattr(package, member)


@pytest.fixture(params=public_functions_and_classes(), ids=lambda member: member.__name__)
def member(request):
    return request.param


def test_a_public_name_documents_its_arguments_and_its_result(member):
    # Users get these from the suite and never make one, or RLlib's class declares the arguments.
    is_made_for_users = member.__name__ in ("Policy", "TRPOLearner", "TorchPPOLearner")
    arguments = [] if is_made_for_users else inspect.signature(member).parameters
    arguments = ["config"] if hasattr(member, "get_default_config") else arguments
    if member.__name__ == "SafeActions":
        arguments = ["env", "override", "settings"]
    for name in arguments:
        assert re.search(rf"[ *`]{name}`?: ", member.__doc__), name
    assert inspect.isclass(member) or "Returns:" in member.__doc__


def test_a_public_name_has_an_example_that_runs(member, workplace, monkeypatch):
    monkeypatch.chdir(workplace)
    names = dict(vars(sys.modules[member.__module__]))
    example = doctest.DocTestParser().get_doctest(member.__doc__, names, member.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0
