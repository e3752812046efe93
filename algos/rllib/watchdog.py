"""Ends an embedded Ray's processes once the driver is gone, even by `kill -9`.

Ray's main processes die with the driver, but their agents would linger for over a minute.
"""

import contextlib
import subprocess
import sys
import threading
from collections.abc import Iterator

import psutil


@contextlib.contextmanager
def watching(roots: list[psutil.Process]) -> Iterator[None]:
    """Kill these processes and their descendants when the block, or this process, ends."""
    # With -P, files beside this one cannot stand in for standard modules.
    command = [sys.executable, "-P", __file__, *(str(root.pid) for root in roots)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield


def _watch(pids: list[int]) -> None:
    seen: set[psutil.Process] = set()
    for pid in pids:
        with contextlib.suppress(psutil.NoSuchProcess):
            seen.add(psutil.Process(pid))
    # The pipe ends with the driver. A thread waits for that, as Windows cannot select on a pipe.
    roots = list(seen)
    reader = threading.Thread(target=sys.stdin.read)
    reader.start()
    while reader.is_alive():
        for root in roots:
            with contextlib.suppress(psutil.NoSuchProcess):
                seen.update(root.children(recursive=True))
        reader.join(2)
    for process in seen:
        # psutil refuses a process id that has since been given to another process.
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


if __name__ == "__main__":
    _watch([int(pid) for pid in sys.argv[1:]])
