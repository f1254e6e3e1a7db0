"""Hosts on one machine: network namespaces, joined by a bridge in a namespace of its own.

None has a route beyond the bridge, and nothing changes in the machine's own network.
"""

import os
import signal
import subprocess
import uuid
from contextlib import ExitStack, contextmanager, suppress

from tests.engine.services import wait_until

SUBNET = "192.0.2"  # reserved for examples


class Process:
    """With all that it prints in a file."""

    def __init__(self, command, log, environment):
        self.log = log
        with log.open("w") as file:
            self.popen = subprocess.Popen(
                [*map(str, command)],
                stdout=file,
                stderr=file,
                cwd=log.parent,
                env=environment,
                start_new_session=True,
            )

    @property
    def output(self):
        return self.log.read_text()

    def wait_for(self, text, seconds=120):
        wait_until(lambda: text in self.output or self.popen.poll() is not None, seconds)
        assert text in self.output, self.output

    def finish(self, status=0):
        assert self.popen.wait(600) == status, self.output
        assert "Traceback" not in self.output, self.output
        return self.output

    def send(self, number):
        if self.popen.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.popen.pid, number)

    def kill(self):
        self.send(signal.SIGKILL)
        self.popen.wait()


class Network:
    def __init__(self, hosts, folder, stack):
        self.folder, self._stack, self._count = folder, stack, 0
        self._prefix = f"fcapm-{uuid.uuid4().hex[:8]}"
        self.address = {host: f"{SUBNET}.{number}" for number, host in enumerate(hosts, 1)}
        for name in ("bridge", *hosts):
            subprocess.run(["ip", "netns", "add", self._namespace(name)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self._namespace(name)])
        self.ip("bridge", "link add switch up type bridge")
        for host, address in self.address.items():
            (folder / host).mkdir()
            peer = f"peer name eth0 netns {self._namespace(host)}"
            self.ip("bridge", f"link add {host} up master switch type veth {peer}")
            self.ip(host, f"address add {address}/24 dev eth0")
            self.ip(host, "link set eth0 up")
            self.ip(host, "link set lo up")

    def ip(self, host, arguments):
        subprocess.run(["ip", "-netns", self._namespace(host), *arguments.split()], check=True)

    def start(self, host, command, environment):
        self._count += 1
        inside = ["ip", "netns", "exec", self._namespace(host), *command]
        home = {"HOME": str(self.folder / host), "PATH": os.environ["PATH"]}
        process = Process(inside, self.folder / host / f"{self._count}.log", home | environment)
        self._stack.callback(process.kill)
        return process

    def _namespace(self, name):
        return f"{self._prefix}-{name}"


@contextmanager
def network(hosts, folder):
    """Its processes and namespaces end with it, even if the tests are told to terminate."""
    with ExitStack() as stack:
        earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, earlier)
        yield Network(hosts, folder, stack)
