"""The script that a task's own Python runs.

Its arguments are the numbers of two pipes, and then the folders of the user's modules.
"""

import importlib
import sys
from pathlib import Path
from types import ModuleType

if __name__ == "__main__":
    # This file's own folder could hide a module of the task's.
    sys.path[:] = [*sys.path[1:], *sys.argv[3:]]

    # Importing barrierbench would need all of its libraries. So the folder of the adapters, whose
    # counting the server uses, is made a package by itself.
    adapters = ModuleType("barrierbench_adapters")
    adapters.__path__ = [str(Path(__file__).parents[1])]
    sys.modules[adapters.__name__] = adapters
    server = importlib.import_module("barrierbench_adapters.other_python.server")
    server.serve(int(sys.argv[1]), int(sys.argv[2]))
