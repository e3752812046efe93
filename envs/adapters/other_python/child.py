"""The process of the other Python, and the requests to it."""

import contextlib
import os
import pickle
import select
import signal
import subprocess
import threading
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, NoReturn

from ....common.inputs import InputError
from . import server

_OUR_PYTHONS = "PYTHONPATH", "PYTHONHOME", "VIRTUAL_ENV"
"""These variables would give it our libraries in place of its own."""
_KEPT_OUTPUT = 2000


class Child:
    """It ends when it is closed or collected, and on Linux also when this process is killed."""

    def __init__(self, python: str, name: str, timeout: float, folders: Iterable[str]) -> None:
        """`name` is the task's, for errors. It looks for modules in `folders` after its own."""
        self._about = f"{name} in {python}"
        self._timeout = timeout
        their_requests, requests = os.pipe()
        self._answers, their_answers = os.pipe()
        their_lifeline, lifeline = os.pipe()
        theirs = their_requests, their_answers, their_lifeline
        ours = requests, self._answers, lifeline
        try:
            self._process = subprocess.Popen(
                [Path(python).expanduser(), "-u", server.__file__, *map(str, theirs), *folders],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=theirs,
                env={key: value for key, value in os.environ.items() if key not in _OUR_PYTHONS},
                start_new_session=True,
            )
        except OSError as error:
            _close(ours)
            raise InputError(f"python: cannot start {python}: {error.strerror}") from None
        finally:
            _close(theirs)
        self._requests = requests
        os.set_blocking(requests, False)
        self._output = bytearray()
        self._listener = threading.Thread(
            target=_keep_end_of, args=(self._process.stdout, self._output), daemon=True
        )
        self._listener.start()
        self.close = weakref.finalize(self, _end, self._process, ours)

    def ask(self, method: str, *arguments: Any) -> Any:
        """Calls a method of the `Server`."""
        if not self.close.alive:
            raise InputError(f"{self._about} has been closed")
        self._send(pickle.dumps((method, server.plain(arguments)), server.PROTOCOL))
        size = int.from_bytes(self._receive(8), "big")
        has_worked, answer = pickle.loads(self._receive(size))
        if not has_worked:
            raise InputError(f"{self._about} failed in {method}: {answer}")
        return server.restored(answer)

    def _send(self, content: bytes) -> None:
        while content:
            self._wait_for(self._requests, select.POLLOUT)
            try:
                content = content[os.write(self._requests, content) :]
            except BrokenPipeError:
                self._fail_as_ended()

    def _receive(self, size: int) -> bytes:
        content = bytearray()
        while len(content) < size:
            self._wait_for(self._answers, select.POLLIN)
            if not (part := os.read(self._answers, size - len(content))):
                self._fail_as_ended()
            content += part
        return bytes(content)

    def _wait_for(self, pipe: int, event: int) -> None:
        watcher = select.poll()
        watcher.register(pipe, event)
        if not watcher.poll(1000 * self._timeout):
            self._fail(
                f"gave no answer for {self._timeout:g} s. If it is slow, raise python_timeout"
            )

    def _fail_as_ended(self) -> NoReturn:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        status = self._process.returncode or 0
        how = f"by {signal.strsignal(-status)}" if status < 0 else f"with the status {status}"
        self._fail(f"ended {how}")

    def _fail(self, what: str) -> NoReturn:
        self.close()
        self._listener.join(1)
        last_lines = self._output.decode(errors="replace").strip().splitlines()[-3:]
        printed = f". It last printed: {' | '.join(last_lines)}" if last_lines else ""
        raise InputError(f"{self._about} {what}{printed}")


def _keep_end_of(output: IO[bytes], kept: bytearray) -> None:
    """Reads all that the child prints, so that it never waits for room to print."""
    with output:
        while part := os.read(output.fileno(), 1 << 16):
            kept[:] = (kept + part)[-_KEPT_OUTPUT:]


def _close(pipes: Iterable[int]) -> None:
    for pipe in pipes:
        os.close(pipe)


def _end(process: "subprocess.Popen[bytes]", pipes: Iterable[int]) -> None:
    # Once it has been waited for, its number may belong to another process.
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    _close(pipes)
    process.wait()
