from types import SimpleNamespace

import pytest

from barrierbench.bench.records import provenance
from barrierbench.bench.records.provenance import cpu_name


@pytest.mark.parametrize("model", [1, 17])
def test_two_generations_of_a_cpu_with_one_name_are_told_apart(tmp_path, monkeypatch, model):
    monkeypatch.setattr(provenance, "os", SimpleNamespace(environ={}))
    cpuinfo = tmp_path / "cpuinfo"
    cpuinfo.write_text(f"cpu family\t: 25\nmodel\t\t: {model}\nmodel name\t: AMD EPYC \n")
    assert cpu_name(cpuinfo) == f"AMD EPYC (family 25, model {model})"


def test_a_choice_of_kernels_that_changes_the_rounding_is_named(monkeypatch):
    chosen = SimpleNamespace(environ={"OPENBLAS_CORETYPE": "Nehalem"})
    monkeypatch.setattr(provenance, "os", chosen)
    assert cpu_name().endswith(" with OPENBLAS_CORETYPE=Nehalem")


def test_a_cpu_has_a_name_on_a_system_that_does_not_describe_it(tmp_path):
    assert cpu_name(tmp_path / "missing")
