"""A small program whose kernel reads from three files, to run in processes of its own."""

import os
import subprocess
import sys

FILES = {
    "limits.py": "import os\nWALL = 1.0\nTABLE = (10.0,)\nSHIFT = float(os.environ['SHIFT'])\n",
    "helpers.py": """
from numba.extending import overload, register_jitable
from limits import TABLE

@register_jitable
def room(x): return x + TABLE[0] + 100

def replaced(x): pass

@overload(replaced)
def _compiled(x): return lambda x: x + 1000
""",
    "main.py": """
import helpers, limits
from barrierbench.compiler.kernels.jit import kernel

@kernel
def barrier(x): return helpers.replaced(helpers.room(x)) + limits.WALL + limits.SHIFT

print(barrier(0.0), sum(barrier.stats.cache_hits.values()))
""",
}


def write_program(folder):
    for name, text in FILES.items():
        (folder / name).write_text(text)


def run_program(folder, before="", **variables):
    """Returns the kernel's value, its number of cache hits, and what went to stderr."""
    variables = {"NUMBA_CACHE_DIR": str(folder / "cache"), "SHIFT": "0"} | variables
    command = [sys.executable, "-B", "-c", f"{before}\nimport main"]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return (*map(float, done.stdout.split()), done.stderr)


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))
