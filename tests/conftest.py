import contextlib
import os
from pathlib import Path

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"
# The tests start their own servers, whatever the developer's shell points at.
for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI"):
    os.environ.pop(name, None)
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
# An S3 client without keys would ask a cloud's metadata address for some.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ |= dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "dummy-for-tests")

import hypothesis  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

from barrierbench.envs import make_system  # noqa: E402

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


_ray = contextlib.ExitStack()


@pytest.fixture(scope="module")
def embedded_ray():
    """It stays for the next module, since a start takes ten seconds."""
    import ray

    from barrierbench.bench.cluster.connection import connected

    if not ray.is_initialized():
        _ray.enter_context(connected(cpus=1))


@pytest.fixture
def no_ray():
    """For a test that starts its own."""
    _ray.close()


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, default=1, help="times as many generated cases")


def pytest_generate_tests(metafunc):
    """A test that takes `case` runs for as many seeds as its module's CASES says."""
    if "case" in metafunc.fixturenames and hasattr(metafunc.module, "CASES"):
        count = metafunc.module.CASES * metafunc.config.getoption("cases")
        metafunc.parametrize("case", range(count))


UNIT_FOLDERS = "algos/learners", "algos/overrides", "compiler/symbolic", "envs", "experiments"


def is_unit_test(item):
    """For `make test-unit`: the tests of the maths and the inputs, if they need no Ray."""
    place = item.path.relative_to(Path(__file__).parent).as_posix()
    needs_ray = {"embedded_ray", "no_ray"} & set(item.fixturenames)
    return place.startswith(UNIT_FOLDERS) and not needs_ray


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if is_unit_test(item):
            item.add_marker("unit")
        if item.path.parent.name == "slow":
            item.add_marker("slow")
    # Long tests go first, so that no core idles at the end. They also start their own Ray.
    first = {item.path for item in items if "no_ray" in item.fixturenames}
    items.sort(key=lambda item: item.path not in first)


def pytest_sessionfinish():
    _ray.close()


@pytest.fixture(params=["fixed-wing", "car", "double-integrator"])
def system_name(request):
    return request.param


@pytest.fixture
def system(system_name):
    return make_system(system_name)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command line in this process. Gives the exit status and all that it printed."""
    from barrierbench.bench.cli import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["barrierbench", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code or 0, "".join(capsys.readouterr())

    return run
