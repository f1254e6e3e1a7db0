"""Runs a study file on SLURM workers. It needs fcapm-dask[hpc], and the store on a shared disk.

    python pipelines/slurm.py pipelines/multi-year.toml --jobs 10 --queue QUEUE --interface ib0

With --print it shows the job script and submits nothing.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import fcapm_dask

CORES_A_JOB = 8
GIGABYTES_A_CORE = 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--walltime", default="02:00:00")
    parser.add_argument("--interface", help="the network that joins the nodes, such as ib0")
    parser.add_argument("--print", action="store_true", help="only show the job script")
    arguments = parser.parse_args()
    if not (arguments.interface or arguments.print):
        parser.error("--interface is missing; `ip link` lists this node's networks")

    # dask has no passwords, so the scheduler listens on the nodes' own network and nowhere else.
    listen = {"host": "127.0.0.1"} if arguments.print else {"interface": arguments.interface}
    cluster = SLURMCluster(
        job_name="fcapm",
        queue=arguments.queue,
        account=arguments.account,
        walltime=arguments.walltime,
        cores=CORES_A_JOB,
        processes=CORES_A_JOB,
        memory=f"{CORES_A_JOB * GIGABYTES_A_CORE}GB",
        job_script_prologue=[
            "export POLARS_MAX_THREADS=1",
            "export MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432",
        ],
        worker_extra_args=["--interface", arguments.interface] if arguments.interface else [],
        scheduler_options=listen | {"dashboard_address": "127.0.0.1:0"},
    )
    with cluster:
        if arguments.print:
            print(cluster.job_script())
            return
        cluster.scale(jobs=arguments.jobs)
        with Client(cluster) as client:
            print(f"Waiting for the first job. Dashboard: {client.dashboard_link}")
            client.wait_for_workers(CORES_A_JOB)
            print(fcapm_dask.run(arguments.study, scheduler=client))


if __name__ == "__main__":
    main()
