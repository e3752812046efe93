"""Which nodes can run trials. Each is checked as it joins, and again while it is kept out."""

import time
from typing import Any

import ray
from ray.exceptions import (
    GetTimeoutError,
    RayError,
    RayTaskError,
    RuntimeEnvSetupError,
    WorkerCrashedError,
)
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ...common.inputs import InputError
from ..terminal import say
from .preflight import Outage, node_problems

_START_SECONDS = 300.0
"""How long a worker may take to answer. Ray would restart one that keeps dying for ever."""
_SECONDS_BETWEEN_LOOKS = 2.0
_SECONDS_BETWEEN_CHECKS = 15.0
"""How often a node is checked again while it is unusable."""
_MOST_NAMED = 5
"""How many nodes an error names."""
STORAGE_PATIENCE = 1800.0
"""Seconds for which a run waits for a storage that has gone away."""


class Nodes:
    """The cluster's nodes, sorted into those that can run trials and the `unusable` others."""

    def __init__(self, *needs: Any) -> None:
        """Each node will run `node_problems` with `needs` as its arguments."""
        self._arguments = needs
        self._alive: dict[str, Any] = {}
        """Ray's description of each living node that has a core, by its id."""
        self._checks: dict[str, tuple[ray.ObjectRef, float]] = {}
        """The checks that have yet to answer, with their deadlines."""
        self._usable: set[str] = set()
        self._last_look = 0.0
        self._has_started = False
        self.unusable: dict[str, str] = {}
        """What is wrong with each unusable node, by its id."""
        self._without_storage: set[str] = set()
        """The unusable nodes that have found the storage down."""
        self._recheck_at: dict[str, float] = {}
        self.most_cores = 0
        """The most cores that usable nodes have had at one time."""

    def start(self) -> None:
        """Checks the nodes that are there. Raises if none of them is usable."""
        self.settle()
        self.require_some()
        self._has_started = True
        if not self._alive:
            say("No node of the cluster has a core. Waiting for one to join.")

    def trials_at_once(self, wanted: int) -> int:
        """Returns how many of the `wanted` trials have had a core at one time, or at least 1."""
        return min(wanted, max(1, self.most_cores))

    def look(self) -> None:
        """Starts to check new nodes, and takes the answers that have come. It is cheap to call."""
        if time.monotonic() > self._last_look + _SECONDS_BETWEEN_LOOKS:
            self._review(wait=False)

    def settle(self) -> None:
        """Waits until every node has answered its check."""
        self._review(wait=True)

    def suspect(self, node: str) -> None:
        """Has this node checked again, since a trial has failed on it."""
        self._usable.discard(node)

    def require_some(self, patience: float = 0.0) -> None:
        """Raises if all nodes stay unusable for `patience` seconds.

        Once trials have run, an outage of the storage is given longer.
        """
        started = time.monotonic()
        while self._alive and self._alive.keys() <= self.unusable.keys():
            is_outage = self._has_started and not self._without_storage.isdisjoint(self._alive)
            seconds = STORAGE_PATIENCE if is_outage else patience
            if time.monotonic() >= started + seconds:
                lines = [self.unusable[node] for node in self._alive]
                if len(lines) > _MOST_NAMED:
                    lines[_MOST_NAMED:] = [f"and {len(lines) - _MOST_NAMED} more nodes"]
                raise InputError("\n".join(lines))
            time.sleep(_SECONDS_BETWEEN_LOOKS)
            self.settle()

    def _review(self, wait: bool) -> None:
        """Starts the checks that are due, and takes the answers. With `wait`, it waits for them."""
        self._last_look = time.monotonic()
        unusable_before = set(self.unusable)
        self._alive = {
            node["NodeID"]: node
            for node in ray.nodes()
            if node["Alive"] and node["Resources"].get("CPU", 0) >= 1
        }
        self._start_checks()
        self._take_answers(wait)

        usable = self._usable & self._alive.keys()
        cores = sum(int(self._alive[node]["Resources"]["CPU"]) for node in usable)
        self.most_cores = max(self.most_cores, cores)
        # At the start, with no other node, `require_some` names them in its error.
        if self._has_started or self._alive.keys() - self.unusable.keys():
            for node in self.unusable.keys() - unusable_before:
                say(f"warning: trials stay off a node. The {self.unusable[node]}")

    def _start_checks(self) -> None:
        not_yet_due = {node for node in self.unusable if self._last_look < self._recheck_at[node]}
        for node in self._alive.keys() - {*self._usable, *not_yet_due, *self._checks}:
            self._checks[node] = self._ask(node), time.monotonic() + _START_SECONDS

    def _take_answers(self, wait: bool) -> None:
        for node, (task, deadline) in list(self._checks.items()):
            seconds_left = max(0.0, deadline - time.monotonic())
            # A node that is kept out already need not hold up the others.
            must_wait = wait and node not in self.unusable
            answered, _ = ray.wait([task], timeout=0)
            if answered or must_wait or seconds_left == 0:
                del self._checks[node]
                self._judge(node, task, seconds_left)

    def _ask(self, node: str) -> ray.ObjectRef:
        """Starts the check on that node. It takes no core, so that a busy node answers too."""
        there = NodeAffinitySchedulingStrategy(node, soft=False)
        check = ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=there)
        return check(node_problems).remote(*self._arguments)

    def _judge(self, node: str, task: ray.ObjectRef, seconds: float) -> None:
        """Records one node's answer, for which it waits at most `seconds`."""
        try:
            problems = ray.get(task, timeout=seconds)
        except (GetTimeoutError, RayTaskError, RuntimeEnvSetupError) as error:
            problems = [_why_no_answer(error)]
        except RayError as error:
            is_alive = any(other["NodeID"] == node and other["Alive"] for other in ray.nodes())
            # Ray may not know yet that the node has gone. If it has not, the next look asks again.
            if not (is_alive and isinstance(error, WorkerCrashedError)):
                return
            problems = ["loses its worker on loading our code"]
        about = self._alive.get(node)
        if about is None:
            return  # It has left since it was asked.
        name = f"{about['NodeManagerHostname']}, {about['NodeManagerAddress']} ({node[:8]})"
        self._without_storage.discard(node)
        if any(isinstance(problem, Outage) for problem in problems):
            self._without_storage.add(node)
        if not problems:
            self._usable.add(node)
            if self.unusable.pop(node, None):
                say(f"The node {name} is fit again, and takes trials.")
        else:
            self._recheck_at[node] = time.monotonic() + _SECONDS_BETWEEN_CHECKS
            self.unusable[node] = f"node {name} {'; '.join(problems)}"


class OneMachine(Nodes):
    """Embedded Ray's node is the driver's own, and has all that it needs once a worker starts."""

    def start(self) -> None:
        """Puts the check off, since it would take a worker that the first trials need."""
        self.most_cores = int(ray.cluster_resources().get("CPU", 0))
        self._last_look = time.monotonic() + _START_SECONDS / 10

    def require_some(self, patience: float = 0.0) -> None:
        """Does not wait, since no other node will join."""
        super().require_some()

    def _ask(self, node: str) -> ray.ObjectRef:
        """Asks only whether a worker starts."""
        return ray.remote(num_cpus=0)(lambda: []).remote()


def _why_no_answer(error: Exception) -> str:
    if isinstance(error, GetTimeoutError):
        return f"started no worker in {_START_SECONDS:.0f} s: see raylet.err in Ray's logs"
    return f"cannot run our code: {str(error).strip().splitlines()[-1]}"
