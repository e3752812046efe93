"""The process of the other Python, and the requests to it."""

import contextlib
import multiprocessing
import os
import select
import signal
import subprocess
import threading
import weakref
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import IO, Any, NoReturn

from ....common.environment import FIXED_HASH_SEED
from ....common.inputs import InputError
from .messages import decode, encode

_SCRIPT = Path(__file__).with_name("start.py")
_OUR_VARIABLES = "PYTHONPATH", "PYTHONHOME", "VIRTUAL_ENV"
"""These would give the other Python our libraries in place of its own."""
_KEPT_BYTES = 2000
"""How much of the end of its output is kept, for the message when it dies."""


class Child:
    """A process of another Python that runs a `Server`.

    It ends when it is closed or collected, and on Linux also when this process is killed.

    Args:
        python: The path of the interpreter.
        name: The task's name, for messages.
        timeout: The seconds to wait for an answer.
        folders: Where it looks for modules that are not installed.
    """

    def __init__(self, python: str, name: str, timeout: float, folders: Iterable[str]) -> None:
        self._title = f"{name} in {python}"
        self._timeout = timeout
        self._channel, their_channel = multiprocessing.Pipe()
        their_lifeline, lifeline = multiprocessing.Pipe(duplex=False)
        our_ends = [self._channel, lifeline]
        descriptors = [their_channel.fileno(), their_lifeline.fileno()]
        try:
            self._process = subprocess.Popen(
                [Path(python).expanduser(), "-u", _SCRIPT, *map(str, descriptors), *folders],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=descriptors,
                env=_variables(),
                start_new_session=True,
            )
        except OSError as error:
            _close(our_ends)
            raise InputError(f"python: cannot start {python}: {error.strerror}") from None
        finally:
            _close([their_channel, their_lifeline])
        self.close = weakref.finalize(self, _end, self._process, our_ends)

        # `Connection.poll` would build a selector for each answer, which is slow beside a step.
        self._poller = select.poll()
        self._poller.register(self._channel, select.POLLIN)
        self._method = "starting"
        self._owes_answer = True
        self._output = bytearray()
        self._listener = threading.Thread(
            target=_keep_end_of, args=(self._process.stdout, self._output), daemon=True
        )
        self._listener.start()

    def ask(self, method: str, *arguments: Any) -> Any:
        """Calls a method of the `Server`, and returns its result."""
        self.send(method, *arguments)
        return self.receive()

    def send(self, method: str, *arguments: Any) -> None:
        """Calls a method of the `Server` without waiting. `receive` returns its result."""
        if not self.close.alive:
            raise InputError(f"{self._title} has been closed")
        # After Ctrl-C, the answer to the interrupted request must not pass for this one's.
        if self._owes_answer:
            self._next_message()
        request = encode([method, arguments])
        self._method = method
        self._owes_answer = True
        self._transfer(self._channel.send_bytes, request)

    def receive(self) -> Any:
        """Returns the result of the last request."""
        has_worked, answer = decode(self._next_message())
        if not has_worked:
            raise InputError(f"{self._title} failed in {self._method}: {answer}")
        return answer

    def _next_message(self) -> bytes:
        if not self._poller.poll(1000 * self._timeout):
            self._fail(
                f"gave no answer for {self._timeout:g} s. If it is slow, raise python_timeout"
            )
        message = self._transfer(self._channel.recv_bytes)
        self._owes_answer = False
        return message

    def _transfer(self, operation: Callable[..., Any], *arguments: Any) -> Any:
        """Sends or receives one whole message, or else ends the process."""
        try:
            return operation(*arguments)
        except (EOFError, OSError):
            self._fail(self._how_it_ended())
        except BaseException:
            # An interruption may leave half a message, after which none could be understood.
            self.close()
            raise

    def _how_it_ended(self) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        status = self._process.returncode or 0
        if status < 0:
            return f"ended by {signal.strsignal(-status)}"
        return f"ended with the status {status}"

    def _fail(self, what_happened: str) -> NoReturn:
        self.close()
        self._listener.join(1)
        message = f"{self._title} {what_happened}"
        last_lines = self._output.decode(errors="replace").strip().splitlines()[-3:]
        if last_lines:
            message += f". It last printed: {' | '.join(last_lines)}"
        raise InputError(message)


def _variables() -> dict[str, str]:
    """Returns the environment variables of the other Python."""
    variables = {key: value for key, value in os.environ.items() if key not in _OUR_VARIABLES}
    # The order of a set of strings depends on the hash seed, and a task may draw from one.
    variables |= FIXED_HASH_SEED
    return variables


def _keep_end_of(output: IO[bytes], kept: bytearray) -> None:
    """Reads all that the child prints, so that it never waits for room to print."""
    with output:
        while part := os.read(output.fileno(), 1 << 16):
            kept[:] = (kept + part)[-_KEPT_BYTES:]


def _close(connections: Iterable[Connection]) -> None:
    for connection in connections:
        connection.close()


def _end(process: "subprocess.Popen[bytes]", connections: Iterable[Connection]) -> None:
    # Once it has been waited for, its number may belong to another process.
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    _close(connections)
    process.wait()
