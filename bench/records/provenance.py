"""Which code and which machine made a result."""

import importlib.metadata
import json
import os
import platform
import re
import subprocess
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[2]
SHIPPED = "shipped.json"
"""In a copy of the package that was sent to a cluster: the version that it was copied from."""


def code_version() -> dict[str, str]:
    """Returns our `version` and `commit`, either of which may be "unknown"."""
    if (PACKAGE / SHIPPED).exists():
        return json.loads((PACKAGE / SHIPPED).read_bytes())
    try:
        distribution = importlib.metadata.distribution("barrierbench")
    except importlib.metadata.PackageNotFoundError:
        return {"version": "unknown", "commit": _checkout_commit() or "unknown"}
    # Pip notes here which commit it has installed from a git URL.
    origin = json.loads(distribution.read_text("direct_url.json") or "{}")
    commit = _checkout_commit() or origin.get("vcs_info", {}).get("commit_id", "unknown")
    return {"version": distribution.version, "commit": commit}


def _checkout_commit() -> str | None:
    # Without this check, git would answer for a project that merely contains our installation.
    if not (PACKAGE / ".git").exists():
        return None
    command = "git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"
    try:
        return subprocess.run(command, cwd=PACKAGE, capture_output=True, text=True).stdout.strip()
    except OSError:
        return None


def cpu_name(cpuinfo: Path = Path("/proc/cpuinfo")) -> str:
    """Returns the CPU's name, with all else about it that changes how sums are rounded."""
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    facts = dict(re.findall(r"^(model name|cpu family|model)\s*: (.*\S)", text, re.MULTILINE))
    name = facts.get("model name") or platform.processor() or platform.machine()
    if "cpu family" in facts and "model" in facts:
        # A virtual machine often gives several generations one name, and they round differently.
        name += f" (family {facts['cpu family']}, model {facts['model']})"
    kernels = os.environ.get("OPENBLAS_CORETYPE")
    if kernels:
        # NumPy then sums a product in the order that it would on that other CPU.
        name += f" with OPENBLAS_CORETYPE={kernels}"
    return name
