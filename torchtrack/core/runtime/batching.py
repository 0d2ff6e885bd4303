"""How cameras share launches.

A camera's step is a generator. Where it needs the device or a pass of the model, it yields a `Request` and is sent the
answer. `run` advances all cameras together and serves like requests with one launch, so the code of a step reads as if
its camera were alone.
"""

import enum
import operator
from collections.abc import Callable, Generator, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from .deferred import Deferred
from .device import Device

Key = TypeVar("Key")
# Earlier stages are served first, which keeps cameras in step.
Stage = enum.IntEnum("Stage", "DETECT AWAIT INGEST FOLLOW READ_BACK LEARN WEIGH ASSOCIATE")


class Request:
    """Work that a step yields, and that can be done for many cameras in one launch."""

    stage: ClassVar[Stage]

    def group(self) -> Hashable:
        """Requests of one class with equal groups are served together."""
        return None

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> Sequence[Any]:
        """Do the work of all `requests`, and return an answer for each. By default there is none."""
        return [None] * len(requests)


@dataclass
class Await(Request):
    """Wait for a detector's thread. A step that is parked here can be resumed too early, and must then ask again."""

    stage = Stage.AWAIT
    answer: Deferred[Any]

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[None]:
        for request in requests:
            request.answer.wait()
        return [None] * len(requests)


class Pause(Request):
    """Comes between the launches of a long piece of work, so that live cameras need not wait for all of it."""

    stage = Stage.INGEST


class ReadBack(Request):
    """Comes before a camera reads its downloads. All have launched their work by then, so one copy serves them."""

    stage = Stage.READ_BACK


Step = Generator[Request, Any, None]


def run(steps: Mapping[Key, Step], device: Device, park: Callable[[], None] | None = None) -> dict[Key, Exception]:
    """Run every step to its end. Returns the errors of those that failed; the rest are unaffected.

    With `park`, a step that would have to wait for a detector is left unfinished, for a later call to resume.
    So is one that pauses, and `park` is then called to say that the later call need not wait.
    """
    waiting: dict[Key, Request] = {}
    failures: dict[Key, Exception] = {}

    def advance(key: Key, answer: Any) -> None:
        try:
            request = steps[key].send(answer)
        except StopIteration:
            return
        except Exception as error:
            failures[key] = error
            return
        if park and type(request) is Pause:
            park()
        elif not (park and type(request) is Await):
            waiting[key] = request

    for key in steps:
        advance(key, None)
    while waiting:
        first = min(waiting.values(), key=operator.attrgetter("stage"))
        kind, group = type(first), first.group()
        keys = [key for key, other in waiting.items() if type(other) is kind and other.group() == group]
        try:
            answers = first.serve([waiting.pop(key) for key in keys], device)
        except Exception as error:  # such as a lack of memory: it costs the cameras of this launch alone
            for key in keys:
                steps[key].close()
                failures[key] = error
            continue
        for key, answer in zip(keys, answers, strict=True):
            advance(key, answer)
    return failures
