"""Runs a study file on SLURM workers. It needs fcapm-dask[hpc], and the store on a shared disk.

    python pipelines/slurm.py pipelines/multi-year.toml --jobs 10 --queue QUEUE --interface ib0

With --print it shows the job script and submits nothing.
"""

import argparse
import os
import signal
import subprocess
import sys
import threading
import time
import uuid

import dask
from dask_jobqueue import SLURMCluster

from fcapm_dask import FcapmError
from fcapm_dask.api import read_study
from fcapm_dask.cli import main as fcapm

GIGABYTES_A_CORE = 2
QUEUE_SECONDS = 15  # between two looks at the queue
LONGEST_WAIT = "30d"  # for a worker; the wait ends sooner, when no job is left in the queue


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="of each job; a node must have them")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--walltime", default="02:00:00")
    parser.add_argument("--interface", help="the network that joins the nodes, such as ib0")
    parser.add_argument("--print", action="store_true", help="only show the job script")
    arguments = parser.parse_args()
    if not (arguments.interface or arguments.print):
        parser.error("--interface is missing; `ip link` lists this node's networks")
    return arguments


def make_cluster(arguments: argparse.Namespace, name: str) -> SLURMCluster:
    # dask has no passwords, so it listens on the nodes' own network and nowhere else.
    listen = {"host": "127.0.0.1"} if arguments.print else {"interface": arguments.interface}
    workers = ["--interface", arguments.interface] if arguments.interface else []
    return SLURMCluster(
        job_name=name,
        queue=arguments.queue,
        account=arguments.account,
        walltime=arguments.walltime,
        cores=arguments.cores,
        processes=arguments.cores,
        memory=f"{arguments.cores * GIGABYTES_A_CORE}GB",
        job_script_prologue=[
            "export POLARS_MAX_THREADS=1",
            "export MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432",
        ],
        worker_extra_args=[*workers, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options=listen | {"dashboard_address": "127.0.0.1:0"},
    )


def require_runnable(script: str) -> None:
    """dask would wait for ever for a job that SLURM refuses, or that fits no node."""
    try:
        tried = subprocess.run(
            ["sbatch", "--test-only"], input=script, capture_output=True, text=True
        )
    except FileNotFoundError:
        sys.exit("Error: there is no sbatch here; run this on the cluster's login node")
    if tried.returncode:
        cause = " ".join(tried.stderr.split())
        sys.exit(f"Error: SLURM cannot run the job ({cause}); check --cores, --queue and --account")


def stop_when_no_job_is_left(name: str) -> None:
    """Nor does dask notice jobs that fail at their start, or run out of time."""
    while True:
        time.sleep(QUEUE_SECONDS)
        queue = subprocess.run(["squeue", "--noheader", "--name", name], capture_output=True)
        if not (queue.returncode or queue.stdout.strip()):
            print("Every job has ended; slurm-*.out says why.", file=sys.stderr)
            os.kill(os.getpid(), signal.SIGTERM)
            return


def main() -> int:
    arguments, name = parse_arguments(), f"fcapm-{uuid.uuid4().hex[:8]}"
    # Leaving the cluster's block cancels the jobs.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("Stopped; the same command goes on."))
    with make_cluster(arguments, name) as cluster:
        if arguments.print:
            print(cluster.job_script())
            return 0
        try:
            read_study(arguments.study)  # before any time is spent in the queue
        except FcapmError as error:
            sys.exit(f"Error: {error}")
        require_runnable(cluster.job_script())
        cluster.scale(jobs=arguments.jobs)
        # One job may end hours before the next one starts.
        dask.config.set({"distributed.scheduler.no-workers-timeout": LONGEST_WAIT})
        threading.Thread(target=stop_when_no_job_is_left, args=[name], daemon=True).start()
        print(f"Waiting for the first job; squeue --name {name} shows them.", file=sys.stderr)
        while len(cluster.scheduler_info["workers"]) < arguments.cores:
            time.sleep(0.5)
        return fcapm(["run", arguments.study, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main())
