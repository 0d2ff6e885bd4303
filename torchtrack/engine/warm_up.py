"""Kernels are compiled or loaded on first use. A live camera has that done beforehand, so that it costs no frames."""

from dataclasses import replace

from ..config import Config
from ..detectors.detections import as_detections
from ..io.frames.pictures import ArrayPicture, Frame
from ..io.synthetic.street import Street
from .camera.pipeline import Pipeline
from .engine import Engine
from .resources import Models

_STREET = Street(size=(192, 320), fps=8, seconds=2, people=2)


def warm_up(engine: Engine, config: Config, models: Models) -> None:
    """Track a short synthetic street, once for each tracker and detector. The user's own code is not called."""
    detector = None if callable(config.detector) else models.detector
    if (key := (config.tracker, id(detector))) in engine.warmed_up:
        return
    engine.warmed_up.add(key)
    searches = config.search_hz and 1.0
    config = replace(config, latency=0.5, detect_every=None, detect_hz=None, search_hz=searches, ignore=())
    pipeline = Pipeline(engine, config, _STREET.fps, models=Models(detector, None, None, None))
    for index, (image, people) in enumerate(_STREET.frames()):
        given = None if index < _STREET.fps else as_detections(people[:, 1:])  # a search and local scans come first
        engine.take(pipeline, Frame(index, index / _STREET.fps, ArrayPicture(image)), given)
        if engine.step([pipeline]):
            break  # whatever is wrong will be reported of the real camera, if it is wrong there too
    pipeline.close()
