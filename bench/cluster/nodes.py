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

from ...experiments.secrets import hide
from ...inputs import InputError
from ..terminal import say
from .preflight import OUTAGE, node_problems

_START_SECONDS = 300.0
"""For a worker to answer. Ray itself would start one that keeps dying for ever."""
_LOOK_EVERY, _RECHECK_EVERY = 2.0, 15.0
_NAMED = 5
STORAGE_PATIENCE = 1800.0
"""Seconds for which a run waits for a storage that has gone away."""


class Nodes:
    def __init__(self, *needs: Any) -> None:
        """`needs` are the arguments of `node_problems`."""
        self._arguments = needs
        self._alive: dict[str, Any] = {}
        self._checks: dict[str, tuple[Any, float]] = {}
        """Those that have yet to answer, with their deadlines."""
        self._fit: set[str] = set()
        self._last_look, self._has_started = 0.0, False
        self.unfit: dict[str, str] = {}
        self._recheck_at: dict[str, float] = {}
        self.most_cores = 0
        """The most that fit nodes have had at one time."""

    def start(self) -> None:
        self.settle()
        self.require_some()
        self._has_started = True
        if not self._alive:
            say("No node of the cluster has a core. Waiting for one to join.")

    def look(self) -> None:
        """Start to check new nodes, and take the answers that have come. Cheap to call often."""
        if time.monotonic() > self._last_look + _LOOK_EVERY:
            self._review(wait=False)

    def settle(self) -> None:
        """Wait for every node's answer."""
        self._review(wait=True)

    def suspect(self, node: str) -> None:
        """Check it again, as it may have gone bad."""
        self._fit.discard(node)

    def require_some(self, patience: float = 0.0) -> None:
        """Stop if all nodes are unfit, and that lasts for `patience` seconds. Once trials have run,
        a storage that is away gets longer."""
        started = time.monotonic()
        while self._alive and self._alive.keys() <= self.unfit.keys():
            named = [self.unfit[node] for node in self._alive]
            is_outage = self._has_started and any(OUTAGE in problem for problem in named)
            if time.monotonic() >= started + (STORAGE_PATIENCE if is_outage else patience):
                more = [f"and {len(named) - _NAMED} more nodes"] if named[_NAMED:] else []
                raise InputError("\n".join(named[:_NAMED] + more))
            time.sleep(_LOOK_EVERY)
            self.settle()

    def _review(self, wait: bool) -> None:
        self._last_look, known_unfit = time.monotonic(), set(self.unfit)
        self._alive = {
            node["NodeID"]: node
            for node in ray.nodes()
            if node["Alive"] and node["Resources"].get("CPU", 0) >= 1
        }
        resting = {node for node in self.unfit if self._last_look < self._recheck_at[node]}
        for node in self._alive.keys() - {*self._fit, *resting, *self._checks}:
            self._checks[node] = self._ask(node), time.monotonic() + _START_SECONDS
        for node, (task, deadline) in list(self._checks.items()):
            left = max(0.0, deadline - time.monotonic())
            # A node that is kept out already need not hold up the others.
            must_wait = wait and node not in self.unfit
            if must_wait or not left or ray.wait([task], timeout=0)[0]:
                del self._checks[node]
                self._judge(node, task, left)

        fit = self._fit & self._alive.keys()
        cores = sum(int(self._alive[node]["Resources"]["CPU"]) for node in fit)
        self.most_cores = max(self.most_cores, cores)
        # At the start, with no other node, `require_some` names them in its error.
        if self._has_started or self._alive.keys() - self.unfit.keys():
            for node in self.unfit.keys() - known_unfit:
                say(f"warning: trials stay off a node. The {self.unfit[node]}")

    def _ask(self, node: str) -> Any:
        there = NodeAffinitySchedulingStrategy(node, soft=False)
        check = ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=there)
        return check(node_problems).remote(*self._arguments)

    def _judge(self, node: str, task: Any, seconds: float) -> None:
        try:
            problems = ray.get(task, timeout=seconds)
        except (GetTimeoutError, RayTaskError, RuntimeEnvSetupError) as error:
            problems = [_why_no_answer(error)]
        except RayError as error:
            is_alive = any(n["NodeID"] == node and n["Alive"] for n in ray.nodes())
            # Ray may not know yet that the node has gone. If it has not, the next look asks again.
            if not (is_alive and isinstance(error, WorkerCrashedError)):
                return
            problems = ["loses its worker on loading our code"]
        about = self._alive.get(node)
        name = (
            about and f"{about['NodeManagerHostname']}, {about['NodeManagerAddress']} ({node[:8]})"
        )
        if not problems:
            self._fit.add(node)
            if self.unfit.pop(node, None):
                say(f"The node {name} is fit again, and takes trials.")
        elif name:
            self._recheck_at[node] = time.monotonic() + _RECHECK_EVERY
            self.unfit[node] = hide(f"node {name} {'; '.join(problems)}")


class OneMachine(Nodes):
    """Embedded Ray's node is the driver's own, and has all that it needs once a worker starts."""

    def start(self) -> None:
        """The check takes a worker of its own, so it comes after the trials have had theirs."""
        self.most_cores = int(ray.cluster_resources().get("CPU", 0))
        self._last_look = time.monotonic() + _START_SECONDS / 10

    def require_some(self, patience: float = 0.0) -> None:
        """No other node will join."""
        super().require_some()

    def _ask(self, node: str) -> Any:
        return ray.remote(num_cpus=0)(lambda: []).remote()


def _why_no_answer(error: Exception) -> str:
    if isinstance(error, GetTimeoutError):
        return f"started no worker in {_START_SECONDS:.0f} s: see raylet.err in Ray's logs"
    return f"cannot run our code: {str(error).strip().splitlines()[-1]}"
