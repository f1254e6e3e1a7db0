"""An S3 server and a dask cluster for the tests, both on 127.0.0.1 only."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

LOOPBACK = "127.0.0.1"
SECRET = "not-a-real-secret-4711"


class S3:
    """moto's server. `refuse(method, path)` may return an HTTP status to answer with instead."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.moto, self.one_at_a_time = (
            DomainDispatcherApplication(create_backend_app),
            threading.Lock(),
        )
        self.refuse = lambda method, path: None
        self.server = make_server(LOOPBACK, 0, self.answer, threaded=True)
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{self.server.server_port}",
            "AWS_ACCESS_KEY_ID": "not-a-real-key",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }

    def answer(self, request, respond):
        status = self.refuse(request["REQUEST_METHOD"], request["PATH_INFO"])
        if status is None:
            with self.one_at_a_time:  # moto's conditional writes are not atomic; S3's are
                return list(self.moto(request, respond))
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        code = {403: "AccessDenied", 503: "SlowDown"}[status]
        respond(f"{status} {code}", [("Content-Type", "application/xml")])
        return [f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()]


@contextmanager
def dask_cluster(folder, workers=2, environment=None):
    """`dask scheduler` and `dask worker`s, as a user starts them."""
    file, processes = folder / "scheduler.json", []
    local = ["--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"]

    def start(*arguments, **more):
        with open(folder / f"{len(processes)}.log", "w") as log:
            command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", file]
            processes.append(subprocess.Popen(command, stdout=log, stderr=log, cwd=folder, **more))

    try:
        start("scheduler", "--port", "0")
        for _ in range(workers):
            start("worker", "--nthreads", "1", "--no-nanny", env=os.environ | (environment or {}))
        logs = [folder / f"{number + 1}.log" for number in range(workers)]
        wait_until(lambda: all("Registered to" in log.read_text() for log in logs))
        yield json.loads(file.read_text())["address"], file, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
