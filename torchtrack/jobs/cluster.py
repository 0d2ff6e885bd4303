"""Spreads jobs over a Ray cluster: one batched engine per GPU, or per task on a cluster without any.

Workers read and write the paths that they are given, so those must be on storage that all nodes share.
"""

import contextlib
import dataclasses
import logging
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from ..engine.feed import is_live
from ..engine.meter import CameraStats
from ..errors import InputError, optional
from ..io.locations import is_url, redact
from . import local, placement
from .job import Job, Outcome

RETRIES = 3  # of a lost worker's files; its live cameras are retried for ever


class Board:
    """What the driver and the workers tell each other."""

    def __init__(self) -> None:
        self._running: dict[int, dict[str, CameraStats]] = {}
        self._done: dict[str, Outcome] = {}
        self._stopping = False

    def report(self, group: int, stats: dict[str, CameraStats], done: dict[str, Outcome]) -> bool:
        self._running[group] = stats
        self._done |= done
        return self._stopping

    def done(self) -> set[str] | None:
        """The jobs that need not be run again; None if no job is to be run at all."""
        return None if self._stopping else set(self._done)

    def poll(self, stopping: bool) -> tuple[dict[str, CameraStats], dict[str, Outcome]]:
        self._stopping = stopping
        return {name: stats for group in self._running.values() for name, stats in group.items()}, self._done


def track_group(number: int, jobs: list[Job], batch: int, threads: int, board: Any) -> None:
    """A worker's task. Run again after a loss, it skips the jobs that the board has as done."""
    import ray

    torch.set_num_threads(threads)
    stop, done = threading.Event(), ray.get(board.done.remote())
    outcomes: dict[str, Outcome] = {}

    def watch(stats: dict[str, CameraStats]) -> None:
        ended = {name: outcome for name, outcome in outcomes.items() if outcome.stats.state != "running"}
        if ray.get(board.report.remote(number, stats, ended)):
            stop.set()

    if left := [job for job in jobs if done is not None and job.name not in done]:
        local.run(left, batch, stop, watch, outcomes)
        watch({})


def _absolute(job: Job) -> Job:
    """Workers have other working directories."""

    def anchored(value: Any) -> Any:
        is_file = isinstance(value, str | Path) and not is_url(value) and os.path.exists(value)
        return os.path.abspath(value) if is_file else value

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
    return ray


def run(
    address: str, jobs: Sequence[Job], batch: int, stop: threading.Event, watch: local.Watcher
) -> dict[str, Outcome]:
    ray = _connect(address)
    try:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        engines = placement.engines(nodes, use_gpus=jobs[0].config.device != "cpu")
        groups = placement.groups([_absolute(job) for job in jobs], engines.number, batch)
        # The board stays with this process, so that it outlives any worker's machine.
        here = ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(
            ray.get_runtime_context().get_node_id(), soft=True
        )
        board = ray.remote(Board).options(num_cpus=0, scheduling_strategy=here).remote()
        live = any(is_live(job.source, job.config) for job in jobs)
        task = ray.remote(track_group).options(
            num_cpus=engines.threads, num_gpus=engines.gpus, max_retries=-1 if live else RETRIES
        )
        pending = {task.remote(n, group, batch, engines.threads, board): group for n, group in enumerate(groups)}
        lost: dict[str, Outcome] = {}
        while pending:
            for finished in ray.wait(list(pending), timeout=0.25)[0]:
                group = pending.pop(finished)
                try:
                    ray.get(finished)
                except ray.exceptions.RayError as error:
                    cause = redact(getattr(error, "cause", error)).splitlines()[0]
                    lost |= {job.name: Outcome(CameraStats("failed", error=cause)) for job in group}
            running, done = ray.get(board.poll.remote(stop.is_set()))
            watch(running)
        return {job.name: done.get(job.name) or lost.get(job.name) or Outcome(CameraStats("stopped")) for job in jobs}
    finally:
        with contextlib.suppress(Exception):
            ray.shutdown()
