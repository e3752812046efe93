"""Ends an embedded Ray's processes once the driver is gone, even by `kill -9`.

Ray's main processes die with the driver, but their agents would linger for over a minute.
"""

import contextlib
import subprocess
import sys
import threading
from collections.abc import Iterator

import psutil

_SECONDS_BETWEEN_LOOKS = 2


@contextlib.contextmanager
def watching(roots: list[psutil.Process]) -> Iterator[None]:
    """Kills these processes and their descendants when the block, or this process, ends.

    It runs this file as a program, which waits until its standard input is closed.
    """
    # With -P, files beside this one cannot stand in for standard modules.
    command = [sys.executable, "-P", __file__, *(str(root.pid) for root in roots)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield


def _watch(pids: list[int]) -> None:
    roots = []
    for pid in pids:
        with contextlib.suppress(psutil.NoSuchProcess):
            roots.append(psutil.Process(pid))

    # The pipe ends with the driver. A thread waits for that, as Windows cannot select on a pipe.
    reader = threading.Thread(target=sys.stdin.read)
    reader.start()
    # Descendants are noted all along, since they cannot be found once their parent has died.
    seen = set(roots)
    while reader.is_alive():
        for root in roots:
            with contextlib.suppress(psutil.NoSuchProcess):
                seen.update(root.children(recursive=True))
        reader.join(_SECONDS_BETWEEN_LOOKS)

    for process in seen:
        # psutil refuses a process id that has since been given to another process.
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


if __name__ == "__main__":
    _watch([int(pid) for pid in sys.argv[1:]])
