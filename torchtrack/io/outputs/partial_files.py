"""Output is written under a name that says it is partial, and renamed only when it is whole."""

import contextlib
import csv
import errno
import io
import itertools
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ...core.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def partial(path: Path) -> Path:
    """`tracks.txt` is `tracks.partial.txt` until it is finished."""
    return path.with_name(f"{path.stem}.partial{path.suffix}")


def stamped(path: Path, stamp: str) -> Path:
    """`tracks.txt` with a stamp is `tracks.20261221T100000Z.txt`; with an empty one, itself."""
    return path.with_stem(f"{path.stem}.{stamp}") if stamp else path


def is_full(error: BaseException | None) -> bool:
    """Whether an error comes from a disk, a quota or a file that has no more room."""
    return error is not None and (getattr(error, "errno", None) in _NO_ROOM or is_full(error.__cause__))


def is_partial(path: Path) -> bool:
    """Whether a name marks a file that was never finished."""
    return path.stem.endswith(".partial")


def set_aside(paths: Iterable[Path]) -> list[Path]:
    """Put one time, when the last was written, into the names of those of `paths` and their partials that exist."""
    found = [(path, form) for path in paths for form in (Path, partial) if form(path).is_file()]
    moment = max((form(path).stat().st_mtime for path, form in found), default=0)
    while True:
        stamp = time.strftime("%Y%m%dT%H%M%S", time.localtime(moment))
        moves = {form(path): form(stamped(path, stamp)) for path, form in found}
        if not any(new.exists() for new in moves.values()):
            break
        moment += 1
    for old, new in moves.items():
        with writing(old):
            old.rename(new)
    return list(moves.values())


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Word any failure to write `path`, and make its folder first."""
    try:
        new = list(itertools.takewhile(lambda folder: not folder.exists(), path.absolute().parents))
        path.parent.mkdir(parents=True, exist_ok=True)
        for folder in new:
            _sync_folder(folder.parent)
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuse a folder that another run is writing to. The lock ends with its process."""
    import filelock

    lock = filelock.FileLock(folder / ".lock", timeout=0)
    with writing(folder / ".lock"):
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another run is writing to {folder}; wait for it, or choose another folder") from None
    try:
        yield
    finally:
        lock.release()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _sync_folder(folder: Path) -> None:
    """A file's name is part of its folder. Windows, and some network file systems, cannot sync one."""
    try:
        _sync(folder)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOTSUP):
            raise


def publish(path: Path, durable: bool) -> None:
    """Give the partial file of `path` its final name; if `durable`, so that both outlast a power cut."""
    if durable:
        _sync(partial(path))
    partial(path).replace(path)
    if durable:
        _sync_folder(path.parent)


def write_whole(path: Path, data: bytes, durable: bool = False, mode: int | None = None) -> None:
    """Write a file so that it never exists, under its own name, in part; if `durable`, not even after a power cut.

    With a `mode`, it has those permissions before anything is in it.
    """
    with writing(path):
        try:
            if mode is not None:
                partial(path).touch(mode)
                partial(path).chmod(mode)
            partial(path).write_bytes(data)
            publish(path, durable)
        except OSError:
            partial(path).unlink(missing_ok=True)
            raise


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Rows as the lines of a CSV file."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


class LineFile:
    """A text file that holds only whole lines, even if the process is killed or the disk fills."""

    def __init__(self, path: Path, header: str = "", footer: str = "") -> None:
        """The `footer` follows whatever has been written so far."""
        self._path = path
        self._footer = footer.encode()
        self.length = 0  # bytes, without the footer
        with writing(path):
            self._file = open(partial(path), "wb", buffering=0)  # noqa: SIM115
        try:
            self.write(header)
        except InputError:
            self.close(False)
            raise

    def write(self, lines: str) -> None:
        """Append whole lines, unbuffered."""
        data = memoryview(lines.encode(errors="replace") + self._footer)
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self._file.seek(self.length))
                self._file.write(self._footer)
                self._file.seek(self.length)
            raise InputError(
                f"cannot write {self._path}: {error.strerror}; the rows so far are in {partial(self._path)}"
            ) from error
        self.length = self._file.seek(-len(self._footer), os.SEEK_CUR)

    def close(self, complete: bool) -> None:
        """Close the file, and give it its final name if it is `complete`."""
        self._file.close()
        if complete:
            with writing(self._path):
                publish(self._path, durable=True)
        elif not self.length:
            partial(self._path).unlink(missing_ok=True)
