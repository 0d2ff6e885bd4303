"""How cameras share launches.

A camera's step is a generator. Where it needs the device it yields a `Request` and is sent the
answer. `run` advances all cameras together and serves like requests with one launch, so the code of
a step reads as if its camera were alone.
"""

from collections.abc import Generator, Hashable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

from .device import Device

Key = TypeVar("Key")


class Request:
    stage: ClassVar[int]  # earlier stages are served first, which keeps cameras in step

    def group(self) -> Hashable:
        """Requests of one class with equal groups are served together."""
        return None

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> Sequence[Any]:
        raise NotImplementedError


Step = Generator[Request, Any, None]


def run(steps: Mapping[Key, Step], device: Device) -> dict[Key, Exception]:
    """Run every step to its end. Returns the errors of those that failed; the rest are unaffected."""
    waiting: dict[Key, Request] = {}
    failures: dict[Key, Exception] = {}

    def advance(key: Key, answer: Any) -> None:
        try:
            waiting[key] = steps[key].send(answer)
        except StopIteration:
            pass
        except Exception as error:
            failures[key] = error

    for key in steps:
        advance(key, None)
    while waiting:
        first = min(waiting.values(), key=lambda request: request.stage)
        keys = [key for key, other in waiting.items() if type(other) is type(first) and other.group() == first.group()]
        for key, answer in zip(keys, first.serve([waiting.pop(key) for key in keys], device), strict=True):
            advance(key, answer)
    return failures
