"""Ray's job server, with time limits and short errors."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ray.exceptions import AuthenticationError
from ray.job_submission import JobDetails, JobSubmissionClient

from ...algos.rllib.ray_internals import silence_uploads
from ...common.environment import environment
from ...common.inputs import InputError
from ...common.secrets import escaped, public
from .tokens import cause_of

_SECONDS_FOR_FIRST_ANSWER = 5
_SECONDS_FOR_ANY_ANSWER = 120


class JobServer(JobSubmissionClient):
    """Ray's client for the job server at an address, which must answer at once."""

    def __init__(self, address: str) -> None:
        logging.getLogger("ray").setLevel(logging.CRITICAL)
        silence_uploads()
        self.place = public(address).rstrip("/")
        """The server's address, without any password."""
        self._seconds = _SECONDS_FOR_FIRST_ANSWER
        # Ray lets these variables beat the address that it is given.
        unset = dict.fromkeys(("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"))
        with self.reaching(), environment(unset):
            super().__init__(escaped(address))
        self._seconds = _SECONDS_FOR_ANY_ANSWER

    @contextlib.contextmanager
    def reaching(self) -> Iterator[None]:
        """Turns any failure of the server into an InputError that names the cause."""
        try:
            yield
        except InputError:
            raise
        except (OSError, RuntimeError, ValueError, KeyError, AuthenticationError) as error:
            cause = cause_of(error)
            raise InputError(f"cannot use the Ray job server at {self.place}: {cause}") from None

    def find(self, job: str) -> JobDetails | None:
        """Returns the job's details, or None on a cluster that does not know it."""
        if self._do_request("GET", f"/api/jobs/{job}").status_code == 404:
            return None
        return self.get_job_info(job)

    def download_log_file(self, node: str, name: str, target: Path) -> bool:
        """Copies a file of a node's log folder to `target`. Returns False if it is not there."""
        listed = self._do_request("GET", "/api/v0/logs", params={"node_id": node, "glob": name})
        if listed.ok and name not in listed.text:
            return False
        query = {"node_id": node, "filename": name, "lines": -1, "timeout": 3600}
        with self._do_request("GET", "/api/v0/logs/file", params=query, stream=True) as answer:
            answer.raise_for_status()
            with target.open("wb") as file:
                file.writelines(answer.iter_content(2**20))
        return True

    def _do_request(self, method: str, endpoint: str, **options: Any) -> Any:
        # Ray's client sets no time limit of its own.
        return super()._do_request(method, endpoint, timeout=self._seconds, **options)
