"""Runs jobs wherever they are to run."""

import threading

from . import local
from .distributed import process_pool
from .distributed.supervisor import Supervisor
from .job import Job, Outputs
from .shared_outputs import Hub


def run(
    jobs: list[Job], site: Outputs, batch: int, engines: int | str, stop: threading.Event, watch: local.Watcher
) -> Hub:
    """Run jobs until they end or `stop` is set, and return the hub with their outcomes.

    `engines` is how many to run on this machine, or the address of a Ray cluster. `site` has the site's outputs.
    """
    device = jobs[0].config.device
    with Hub(jobs, site, stop) as hub:
        if isinstance(engines, str):
            from .distributed import ray_pool

            with ray_pool.connected(engines, device) as pool:
                Supervisor(pool, list(map(ray_pool.absolute, jobs)), batch, hub).run(watch)
        elif engines > 1:
            Supervisor(process_pool.ProcessPool(engines, device), jobs, batch, hub).run(watch)
        else:
            local.run(jobs, batch, hub, watch)
    for outcome in hub.outcomes.values():
        if not outcome.started:
            outcome.stats.state = "stopped"
    return hub
