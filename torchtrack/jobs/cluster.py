"""Spreads jobs over a Ray cluster: one batched engine per GPU, or per task on a cluster without any.

Workers read and write the paths that they are given, so those must be on storage that all nodes share.
"""

import contextlib
import dataclasses
import logging
import os
import signal
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from ..config import with_paths
from ..core.errors import InputError, optional
from ..core.redaction import redact
from ..engine.feed import is_live
from ..engine.stats import CameraStats
from . import local, placement
from .job import Job, Outcome

log = logging.getLogger("torchtrack")
RETRIES = 3  # of a lost worker's files; its live cameras are retried for ever
_SILENCE = 30.0  # seconds without word from a group, after which it is taken to have no worker


class Board:
    """What the driver and the workers tell each other. Lost with its node, it starts again empty.

    That costs nothing but speed: a group that is retried after that tracks its finished files again.
    """

    def __init__(self) -> None:
        self._news: dict[int, dict[str, Outcome]] = {}
        self._ended: dict[int, dict[str, Outcome]] = {}
        self._stopping = False

    def report(self, group: int, outcomes: dict[str, Outcome]) -> bool:
        """Returns whether to stop."""
        self._news[group] = outcomes
        self._ended[group] = {name: outcome for name, outcome in outcomes.items() if outcome.stats.state != "running"}
        return self._stopping

    def resume(self, group: int) -> tuple[dict[str, Outcome], bool]:
        """The outcomes that earlier attempts at the group reached, and whether to stop."""
        return self._ended.get(group, {}), self._stopping

    def poll(self, stopping: bool) -> dict[int, dict[str, Outcome]]:
        """The reports since the last poll."""
        news = self._news
        self._news = {}
        self._stopping = stopping
        return news


def track_group(number: int, jobs: list[Job], batch: int, threads: int, board: Any) -> dict[str, Outcome]:
    """A worker's task. Run again after a loss, it skips the jobs that have ended."""
    import ray

    torch.set_num_threads(threads)
    outcomes, stopping = ray.get(board.resume.remote(number))
    stop = threading.Event()
    reply = None

    def watch(_: dict[str, CameraStats]) -> None:
        nonlocal reply
        if reply and not ray.wait([reply], timeout=0)[0]:  # live cameras cannot wait for the board
            return
        if reply and ray.get(reply):
            stop.set()
        reply = board.report.remote(number, outcomes)

    if not stopping and (left := [job for job in jobs if job.name not in outcomes]):
        local.run(left, batch, stop, watch, outcomes)
    return outcomes


def _absolute(job: Job) -> Job:
    """Workers have other working directories."""

    def anchored(value: Any) -> Any:
        return with_paths(value, lambda name: Path(name).absolute())

    inputs = {
        name: anchored(getattr(job.config, name)) for name in ("detector", "embedder", "detections", "calibration")
    }
    outputs: dict[str, Any] = {
        name: value.absolute() for name, value in vars(job.outputs).items() if isinstance(value, Path)
    }
    return Job(
        job.name,
        anchored(job.source),
        dataclasses.replace(job.config, **inputs),
        dataclasses.replace(job.outputs, **outputs),
    )


def _connect(address: str) -> Any:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address == "local":
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system: listen on loopback only
    ray = optional("ray", "--ray")
    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        if address != "local":
            ray.init(address, logging_level=logging.ERROR)
        else:
            # Even with the dashboard and usage statistics off, Ray's API server asks cloud metadata
            # addresses where it is running. A local cluster needs no API server, so none is started.
            with mock.patch("ray._private.node.Node.start_api_server"):
                ray.init("local", include_dashboard=False, logging_level=logging.ERROR)
    except (ConnectionError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot reach a Ray cluster at {redact(address)}: {redact(error).splitlines()[0]}") from error
    signal.signal(signal.SIGTERM, on_sigterm)  # Ray's own handler exits before the workers have flushed
    return ray


def run(
    address: str, jobs: Sequence[Job], batch: int, stop: threading.Event, watch: local.Watcher
) -> dict[str, Outcome]:
    """Run jobs on the cluster at `address` until they end or `stop` is set, `batch` files to an engine."""
    ray = _connect(address)
    try:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        engines = placement.engines(nodes, use_gpus=jobs[0].config.device != "cpu")
        groups = placement.groups([_absolute(job) for job in jobs], engines.number, batch)
        board = ray.remote(Board).options(num_cpus=0, max_restarts=-1, max_task_retries=-1).remote()
        live = any(is_live(job.source, job.config) for job in jobs)
        task = ray.remote(track_group).options(
            num_cpus=engines.threads, num_gpus=engines.gpus, max_retries=-1 if live else RETRIES
        )
        tasks = [task.remote(n, group, batch, engines.threads, board) for n, group in enumerate(groups)]
        outcomes = _supervise(ray, board, tasks, groups, stop, watch)
    except ray.exceptions.RayError as error:
        raise InputError(f"lost the Ray cluster at {redact(address)}: {_cause(error)}") from error
    finally:
        with contextlib.suppress(Exception):
            ray.shutdown()
    return {job.name: outcomes[job.name] for job in jobs}


def _cause(error: Exception) -> str:
    return redact(getattr(error, "cause", error)).partition("\n")[0]


def _supervise(
    ray: Any, board: Any, tasks: list[Any], groups: list[list[Job]], stop: threading.Event, watch: local.Watcher
) -> dict[str, Outcome]:
    """Wait for each group's task. After `stop`, those that have no worker are not waited for."""
    pending = {task: n for n, task in enumerate(tasks)}
    outcomes = dict[str, Outcome]()
    heard = dict.fromkeys(pending.values(), time.monotonic())  # the groups that are not yet taken to be without one
    running: dict[int, dict[str, CameraStats]] = {}

    def end(number: int, state: str, error: str | None = None) -> None:
        running.pop(number, None)
        heard.pop(number, None)
        for job in groups[number]:
            outcome = outcomes.setdefault(job.name, Outcome(CameraStats()))
            if outcome.stats.state == "running":
                outcome.stats.state = state
                outcome.stats.error = error

    while pending and (heard or not stop.is_set()):
        finished = ray.wait(list(pending), timeout=0.25)[0]
        for number, reported in ray.get(board.poll.remote(stop.is_set())).items():
            if tasks[number] in pending:
                outcomes |= reported
                heard[number] = time.monotonic()
                running[number] = {name: own.stats for name, own in reported.items() if own.stats.state == "running"}
        for task in finished:
            try:
                outcomes |= ray.get(task)
                end(pending.pop(task), "stopped")
            except ray.exceptions.RayError as error:
                end(pending.pop(task), "failed", _cause(error))
        for number in [number for number, last in heard.items() if time.monotonic() - last > _SILENCE]:
            del heard[number]
            if names := ", ".join(job.name for job in groups[number] if is_live(job.source, job.config)):
                log.warning("no word of %s for %g s; their worker is starting or has no node", names, _SILENCE)
            running.pop(number, None)
        watch({name: stats for group in running.values() for name, stats in group.items()})
    for number in pending.values():
        end(number, "stopped")
    return outcomes
