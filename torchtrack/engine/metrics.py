"""Cameras' figures for Prometheus."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..core.errors import InputError, optional
from ..core.redaction import redact
from .stats import CameraStats

# Each camera's figures, and the totals of its lines and zones. A site has only totals.
Readings = Callable[[], Mapping[str, tuple[CameraStats | None, Mapping[str, Any]]]]
# Each metric's name, its attribute of `CameraStats`, and what it is.
_OF_CAMERAS = (
    ("frames_total", "frames", "Frames tracked"),
    ("dropped_frames_total", "dropped", "Frames dropped under overload"),
    ("reconnections_total", "reconnects", "Times that the stream was reopened"),
    ("people_total", "people", "Identities reported"),
    ("people_in_view", "present", "People in the latest result"),
    ("delay_seconds", "delay", "From a frame's arrival to its final result"),
    ("detection_rate_hertz", "detection_rate", "Detections per second of video"),
    ("detector_work_ratio", "detector_work", "The detector's work, as a share of searching every frame"),
)
_OF_ZONES = (
    ("zone_visits_total", "visits", "Visits that have ended"),
    ("zone_people", "present", "People in the zone"),
)


def _shapes(readings: Mapping[str, Any], kind: str) -> dict[tuple[str, str], Any]:
    return {(name, shape): own for name, (_, totals) in readings.items() for shape, own in totals.get(kind, {}).items()}


class _Collector:
    """Reads the figures at each scrape."""

    def __init__(self, readings: Readings) -> None:
        self._readings = readings
        self._started = time.time()

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        def family(name: str, text: str, samples: Mapping[Any, float], *labels: str) -> Any:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            metric = kind(f"torchtrack_{name}", text, labels=["camera", *labels])
            for values, value in samples.items():
                metric.add_metric([redact(own).encode(errors="replace").decode() for own in values], value)
            return metric

        readings = dict(self._readings())
        cameras = {(name,): stats for name, (stats, _) in readings.items() if stats}
        for name, attribute, text in _OF_CAMERAS:
            yield family(name, text, {key: getattr(stats, attribute) for key, stats in cameras.items()})
        yield family("running", "1 until it ends or fails", {key: s.state == "running" for key, s in cameras.items()})
        live = {key: stats for key, stats in cameras.items() if stats.last_frame or not stats.frames}
        ages = {key: time.time() - (stats.last_frame or self._started) for key, stats in live.items()}
        yield family("last_frame_age_seconds", "Since a live camera's last frame, or since the start", ages)

        sites = {(name,): totals["people"] for name, (_, totals) in readings.items() if "people" in totals}
        yield family("site_people_total", "Distinct people at the site", sites)
        lines, zones = (_shapes(readings, kind) for kind in ("lines", "zones"))
        crossings = {(*key, direction): count for key, counts in lines.items() for direction, count in counts.items()}
        yield family("crossings_total", "Crossings of a line", crossings, "line", "direction")
        for name, total, text in _OF_ZONES:
            yield family(name, text, {key: own[total] for key, own in zones.items()}, "zone")


@contextlib.contextmanager
def serving(address: tuple[str, int] | None, readings: Readings) -> Iterator[None]:
    """Serve metrics at a host and port, if there is one, for as long as the context lasts."""
    if address is None:
        yield
        return
    prometheus = optional("prometheus_client", "metrics")
    registry = prometheus.CollectorRegistry()
    prometheus.ProcessCollector(registry=registry)
    registry.register(_Collector(readings))
    try:
        server, _ = prometheus.start_http_server(address[1], address[0], registry)
    except OSError as error:
        raise InputError(f"cannot serve metrics on {address[0]}:{address[1]}: {error.strerror}") from error
    with server:
        try:
            yield
        finally:
            server.shutdown()
