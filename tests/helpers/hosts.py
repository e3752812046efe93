"""Hosts that share nothing: each has its own network namespace, name, home and temporary folder.

They hang on a bridge in one more namespace, with no route out. This needs root and iproute2.
"""

import contextlib
import os
import shlex
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import psutil
from support import wait_for

from barrierbench.compiler.kernels.cache import cache_folder

NAMES = ("laptop", "head", "worker1", "worker2", "store")
ADDRESSES = {name: f"10.77.0.{number}" for number, name in enumerate(NAMES, 1)}
HOME, SHARED = Path("/mnt/home"), Path("/srv")
"""As a host sees them. Only hosts that are told to have the shared folder."""


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


class Host:
    def __init__(self, name, site, switch, variables):
        self.name, self.namespace, self._switch = name, f"{switch}-{name}", switch
        self._site, self.disk, self.log = site, site / name, site / f"{name}.log"
        self.home, self.shares, self._children = self.disk / "home", False, []
        no_proxy = ",".join([*NAMES, *ADDRESSES.values(), "localhost", "127.0.0.1"])
        self.variables = variables | {
            "PATH": f"{Path(sys.executable).parent}:{os.defpath}:/usr/sbin",
            **{"HOME": str(HOME), "TMPDIR": "/mnt/tmp", "LANG": "C.UTF-8", "OMP_NUM_THREADS": "1"},
            **{"http_proxy": "http://127.0.0.1:9", "no_proxy": no_proxy},
            **{"RAY_USAGE_STATS_ENABLED": "0", "MLFLOW_DISABLE_TELEMETRY": "true"},
            **{"AWS_EC2_METADATA_DISABLED": "true", "PYTHONPATH": os.environ.get("PYTHONPATH", "")},
        }
        # These choose OpenBLAS's kernels, and the hosts must round as a run outside them does.
        self.variables |= {
            name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")
        }
        ip("netns", "add", self.namespace)
        ip(
            "-n",
            switch,
            "link",
            "add",
            name,
            "type",
            "veth",
            "peer",
            "eth0",
            "netns",
            self.namespace,
        )
        ip("-n", switch, "link", "set", name, "master", "bridge0", "up")
        ip("-n", self.namespace, "address", "add", f"{ADDRESSES[name]}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            ip("-n", self.namespace, "link", "set", device, "up")
        self.log.touch()
        self.wipe()

    def wipe(self):
        shutil.rmtree(self.disk, ignore_errors=True)
        (self.disk / "tmp").mkdir(parents=True)
        # A copy of the compiled kernels, which spares each host a minute.
        shutil.copytree(cache_folder(), self.home / ".cache" / "barrierbench")

    def start(self, command, log=None, **variables):
        """A shell command, from the host's home."""
        mounts = {self.disk: "/mnt", self._site / "hosts": "/etc/hosts"}
        mounts |= {self._site / "shared": SHARED} if self.shares else {}
        steps = [
            f"hostname {self.name}",
            *(f"mount --bind {shlex.quote(str(a))} {b}" for a, b in mounts.items()),
            f"mount -t tmpfs none {shlex.quote(str(self._site))}",
            f"cd {HOME}",
        ]
        enter = [shutil.which("ip"), "netns", "exec", self.namespace, "unshare", "-m", "-u"]
        with (log or self.log).open("a") as output:
            process = psutil.Popen(
                [*enter, "bash", "-c", f"{' && '.join(steps)} && {command}"],
                env=self.variables | variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self._children.append(process)
        return process

    def run(self, command, seconds=300, **variables):
        """The exit status and the output."""
        log = self._site / f"{uuid.uuid4().hex}.log"
        return self.start(command, log, **variables).wait(seconds), log.read_text()

    def wait_for_port(self, port):
        listening = ["ip", "netns", "exec", self.namespace, "ss", "-Hltn", f"sport = {port}"]
        wait_for(lambda: subprocess.check_output(listening), f"{self.name}:{port}", log=self.log)

    def cable(self, state):
        ip("-n", self._switch, "link", "set", self.name, state)

    def power_off(self):
        """Kills what runs in its namespace, which is only what was started here."""
        while pids := ip("netns", "pids", self.namespace).split():
            for pid in pids:
                with contextlib.suppress(psutil.NoSuchProcess):
                    psutil.Process(int(pid)).kill()
        while self._children:
            self._children.pop().wait()


@contextlib.contextmanager
def network(site, **variables):
    """Gives the hosts, in the order of NAMES."""
    assert os.geteuid() == 0, "network namespaces need root"
    switch = f"bb{uuid.uuid4().hex[:6]}"
    (site / "shared").mkdir(parents=True)
    lines = ["127.0.0.1 localhost", *(f"{at} {name}" for name, at in ADDRESSES.items())]
    (site / "hosts").write_text("\n".join(lines) + "\n")
    with contextlib.ExitStack() as stack:
        ip("netns", "add", switch)
        stack.callback(ip, "netns", "delete", switch)
        ip("-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        hosts = []
        for name in NAMES:
            hosts.append(host := Host(name, site, switch, variables))
            stack.callback(ip, "netns", "delete", host.namespace)
            stack.callback(host.power_off)
        yield hosts
