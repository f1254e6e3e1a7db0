"""A dask cluster for the tests, on 127.0.0.1 only."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

LOOPBACK = "127.0.0.1"


@contextmanager
def dask_cluster(folder, workers=2):
    """`dask scheduler` and `dask worker`s, as a user starts them. The scheduler has no keys."""
    file, processes = folder / "scheduler.json", []
    local = ["--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"]

    def start(*arguments, **more):
        with open(folder / f"{len(processes)}.log", "w") as log:
            command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", file]
            processes.append(subprocess.Popen(command, stdout=log, stderr=log, cwd=folder, **more))

    try:
        keyless = {name: value for name, value in os.environ.items() if "ACCESS_KEY" not in name}
        start("scheduler", "--port", "0", env=keyless)
        for _ in range(workers):
            start("worker", "--nthreads", "1", "--no-nanny")
        logs = [folder / f"{number + 1}.log" for number in range(workers)]
        wait_until(lambda: all("Registered to" in log.read_text() for log in logs))
        yield json.loads(file.read_text())["address"], file, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def free_port():
    with socket.socket() as free:
        free.bind((LOOPBACK, 0))
        return free.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
