"""Which of a cluster's workers can take tasks, and what a run waits for when none can."""

import os
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
from dask.utils import format_bytes, parse_timedelta
from distributed import Client, Future, LocalCluster

from fcapm_dask.engine.scheduling.runner import WorkerMemory
from fcapm_dask.errors import DataError, listing, plural
from fcapm_dask.locations import redact
from fcapm_dask.progress import log

LOOK_SECONDS = 1.0  # between two looks at the workers
ANSWER_SECONDS = 20.0  # that the scheduler and the workers have for a question
STUCK_SECONDS = 20.0  # a shorter pause or silence, like a worker's restart, is not worth a word
RETEST_SECONDS = 20.0  # between two tests of a worker that could not use the store
REMINDER_SECONDS = 300.0
PATIENCE_SECONDS = 600.0
QUEUE_SECONDS = 24 * 3600.0  # the patience with workers that may be in a batch queue
PATIENCE_SETTING = "distributed.scheduler.no-workers-timeout"
PATIENCE_VARIABLE = "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT"


@dataclass
class _Worker:
    info: dict[str, Any]  # the scheduler's
    heard: float  # by our clock, when its heartbeat was last new
    unpaused: float


@dataclass
class _Retest:
    fault: Callable[[], str]  # run on the worker
    due: float = 0.0
    future: Future | None = None


class Roster:
    def __init__(self, client: Client) -> None:
        self.client, self.scheduler = client, redact(client.scheduler.address)
        self.usable: frozenset[str] = frozenset()
        self.answering: frozenset[str] = frozenset()
        self.has_results = False  # a task of this run has succeeded
        self._workers: dict[str, _Worker] = {}
        self._excluded: dict[str, str] = {}  # the reason, by address
        self._retests: dict[str, _Retest] = {}
        self._stuck: dict[str, str] = {}
        self._announced: set[str] = set()  # of those
        self._answers, self._had_a_worker = True, False
        self._waiting_since: float | None = None
        self._next_notice = 0.0

    @property
    def present(self) -> frozenset[str]:
        return frozenset(self._workers)

    @property
    def threads(self) -> int:
        return sum(self._workers[address].info["nthreads"] for address in self.usable)

    def memory(self) -> list[WorkerMemory]:
        infos = [self._workers[address].info for address in self.present - set(self._excluded)]
        return [WorkerMemory(i["memory_limit"], i["nthreads"]) for i in infos if i["memory_limit"]]

    def ask(self, question: Callable[[], Awaitable[Any]]) -> Any:
        """The answer to a call of the client's, or None. dask waits for ever for a frozen host."""

        async def asking() -> Any:
            return await question()

        try:
            if self.client.status == "running":
                return self.client.sync(asking, callback_timeout=ANSWER_SECONDS)
        except OSError:
            pass
        return None

    def wait_for_a_worker(self) -> None:
        # A task, not a plain wait, so that an adaptive cluster starts a worker for it.
        lure = self.client.submit(os.getpid, pure=False)
        try:
            self.look()
            while not self.usable:
                time.sleep(LOOK_SECONDS / 5)
                self.look()
        finally:
            lure.release()

    def exclude(self, address: str, reason: str, fault: Callable[[], str] | None = None) -> None:
        """Until `fault` finds none there. The worker is the user's, so it is left alive."""
        if address in self._excluded:
            return
        self._excluded[address] = f"{self._named(address)} {reason}"
        if fault:
            self._retests[address] = _Retest(fault)
        self._refresh()
        if not self._is_hopeless():
            log.warning(f"Going on without one worker: {self._excluded[address]}.")

    def is_excluded(self, address: str) -> bool:
        return address in self._excluded

    def look(self) -> None:
        """Say what has got stuck, and raise once no worker has been usable for too long."""
        asked = time.monotonic()
        self._retest()
        self._refresh()
        if self.usable:
            for address in sorted(self._stuck.keys() - self._announced):
                log.warning(f"Going on without one worker for now: {self._stuck[address]}.")
            self._announced = set(self._stuck)
            if self._next_notice > STUCK_SECONDS:
                log.warning(f"Going on with {plural(len(self.usable), 'worker')}.")
            self._waiting_since, self._next_notice, self._had_a_worker = None, 0.0, True
            return
        if self._waiting_since is None:
            self._waiting_since, self._next_notice = asked, 0.0 if self._stuck else STUCK_SECONDS
        waited, patience = time.monotonic() - self._waiting_since, self._patience()
        if waited >= self._next_notice and waited < patience:
            self._next_notice = waited + STUCK_SECONDS + REMINDER_SECONDS
            self._announced = set(self._stuck)
            left = _duration(patience - waited)
            log.warning(f"Waiting up to {left} for a worker: {self._obstacle()}.")
        if waited >= patience:
            raise DataError(
                f"gave up after {_duration(waited)} without a worker: {self._obstacle()}, then "
                "run the same command again to go on"
            )

    def require_connection(self) -> None:
        if self.client.status != "running":
            raise DataError(
                f"scheduler {self.scheduler}: the connection to the scheduler was lost; start it "
                "if it has ended, and run the same command again to go on"
            )

    def _is_hopeless(self) -> bool:
        """No worker could use the store from the start, so the call or the setup is wrong."""
        return not self.has_results and bool(self.present) and self.present <= set(self._excluded)

    def _retest(self) -> None:
        """A mount or a link may come back, and an outage may have been the store's own."""
        for address in self.present & set(self._retests):
            test = self._retests[address]
            if test.future is None and time.monotonic() >= test.due:
                test.future = self.client.submit(test.fault, workers=[address], pure=False)
            elif test.future is not None and test.future.done():
                fault = self.ask(partial(self.client.gather, [test.future], errors="skip"))
                test.future, test.due = None, time.monotonic() + RETEST_SECONDS
                if fault == [""]:
                    del self._retests[address], self._excluded[address]
                    log.warning(f"Going on with {self._named(address)}, which works again.")
                elif self._is_hopeless():
                    raise DataError(self._excluded[address])

    def _refresh(self) -> None:
        identity = self.ask(lambda: self.client.scheduler.identity(n_workers=-1))
        self.require_connection()
        self._answers, now = identity is not None, time.monotonic()
        if not self._answers:
            self.usable = self.answering = frozenset()
            return
        earlier, self._workers, self._stuck = self._workers, {}, {}
        for address, info in identity["workers"].items():
            worker = self._workers[address] = earlier.get(address) or _Worker(info, now, now)
            if info["last_seen"] != worker.info["last_seen"]:
                worker.heard = now
            if info["status"] != "paused":
                worker.unpaused = now
            worker.info = info
            if address not in self._excluded and (why := _why_stuck(worker, now)):
                self._stuck[address] = f"{self._named(address)} {why}"
        heard = (address for address, w in self._workers.items() if now - w.heard <= STUCK_SECONDS)
        self.answering = frozenset(heard)
        self.usable = self.present.difference(self._excluded, self._stuck)

    def _named(self, address: str) -> str:
        """With the name that SLURM's job or the user gave it, if any."""
        name = self._workers[address].info["name"] if address in self._workers else address
        return f"worker {address}" + ("" if name == address else f" (named {name})")

    def _obstacle(self) -> str:
        if not self._answers:
            return f"scheduler {self.scheduler} does not answer; check its host and the network"
        reasons = self._excluded | self._stuck
        if not (addresses := sorted(self.present)):
            state = "has no worker left" if self._had_a_worker else "has no worker yet"
            return (
                f"scheduler {self.scheduler} {state}; start workers (for a slow queue, set "
                f"{PATIENCE_VARIABLE}=48h)"
            )
        others = f" ({listing(addresses[1:], 3)} cannot work either)" if addresses[1:] else ""
        return reasons[addresses[0]] + others

    def _patience(self) -> float:
        cluster = self.client.cluster
        has_jobs = not isinstance(cluster, LocalCluster) and getattr(cluster, "requested", None)
        usual = QUEUE_SECONDS if has_jobs or not self._had_a_worker else PATIENCE_SECONDS
        patience = parse_timedelta(dask.config.get(PATIENCE_SETTING, None)) or usual
        # No queue is to blame for workers that are there and cannot work.
        return min(patience, PATIENCE_SECONDS) if self.present or not self._answers else patience


def _why_stuck(worker: _Worker, now: float) -> str:
    if now - worker.heard > STUCK_SECONDS:
        return "does not answer; check its host and the network"
    if now - worker.unpaused > STUCK_SECONDS:
        used, limit = worker.info["metrics"].get("memory", 0), worker.info["memory_limit"] or 0
        return (
            f"is paused at its memory limit ({format_bytes(used)} of {format_bytes(limit)}); "
            "restart it with a higher --memory-limit or fewer threads"
        )
    return ""


def _duration(seconds: float) -> str:
    if seconds < 90:
        return plural(round(seconds), "second")
    if seconds < 90 * 60:
        return plural(round(seconds / 60), "minute")
    return plural(round(seconds / 3600), "hour")
