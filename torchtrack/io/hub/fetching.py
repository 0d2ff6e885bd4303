"""Finds the model that `hf:...` names: in a folder, in the Hub's cache, or by downloading it into that."""

import logging
import re
from collections.abc import Callable
from pathlib import Path

from ...core.errors import InputError, first_line
from .folders import CONFIG, PROCESSORS, SHARDS, Json, lack, read_json, weight_files

log = logging.getLogger("torchtrack")
PREFIX = "hf:"
_NAME = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?:@(\S+))?")
_TIMEOUT = 30.0  # seconds of silence
Check = Callable[[Json], None]


def fetch(name: str, check: Check) -> Path:
    """The folder of `hf:FOLDER` or `hf:OWNER/NAME[@REVISION]`. A model that is whole in the cache needs no network.

    `check` may refuse the model by its config, before any weights are downloaded.
    """
    from huggingface_hub import try_to_load_from_cache
    from huggingface_hub.errors import HFValidationError

    place = name.removeprefix(PREFIX)
    if place and (folder := Path(place).expanduser()).is_dir():
        return _checked(name, folder, check)
    misnamed = InputError(f"{name} is neither a folder nor a name of the form hf:OWNER/NAME[@REVISION]")
    if not (match := _NAME.fullmatch(place)):
        raise misnamed
    repository, revision = match.groups()
    try:
        cached = try_to_load_from_cache(repository, CONFIG, revision=revision)
        if isinstance(cached, str) and not lack(Path(cached).parent):
            return _checked(name, Path(cached).parent, check)
        return _download(name, repository, revision, check)
    except InputError:
        raise
    except HFValidationError as error:
        raise misnamed from error
    except Exception as error:  # the errors of its HTTP client, which differs between releases, are no OSError
        raise InputError(f"cannot download {name}: {_cause(error, repository, revision)}") from error


def _checked(name: str, folder: Path, check: Check, files: set[str] | None = None) -> Path:
    if (folder / CONFIG).is_file():
        check(read_json(folder / CONFIG))
    if problem := lack(folder, files):
        raise InputError(f"{name} {problem}")
    return folder


def _download(name: str, repository: str, revision: str | None, check: Check) -> Path:
    """The Hub's client locks each file, and names it only once it is whole."""
    from huggingface_hub import hf_hub_download, model_info

    files = {file.rfilename for file in model_info(repository, revision=revision, timeout=_TIMEOUT).siblings or ()}
    if CONFIG not in files:
        raise InputError(f"{name} {lack(Path(), files)}")
    folder = Path(hf_hub_download(repository, CONFIG, revision=revision)).parent  # it is named after its commit
    for file in files.intersection([*PROCESSORS, SHARDS]):
        hf_hub_download(repository, file, revision=folder.name)
    _checked(name, folder, check, files)
    log.info("downloading %s to %s", name, folder.parents[2])
    for file in weight_files(folder):
        hf_hub_download(repository, file, revision=folder.name)
    return folder


def _cause(error: Exception, repository: str, revision: str | None) -> str:
    from huggingface_hub import errors

    if isinstance(error, errors.LocalEntryNotFoundError) and isinstance(error.__cause__, Exception):
        error = error.__cause__
    if isinstance(error, errors.GatedRepoError):
        return f"it is gated; accept its terms on the Hub's page of {repository}, and run `hf auth login`"
    if isinstance(error, errors.RevisionNotFoundError):
        return f"it has no revision {revision!r}; name a branch, a tag or a commit"
    if isinstance(error, errors.HfHubHTTPError) and error.response.status_code in (401, 403, 404):
        return (
            f"there is no such folder, and the Hub offers no such {'model or revision' if revision else 'model'}; "
            "check the name, or run `hf auth login` if it is private"
        )
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "it is not in the cache, and HF_HUB_OFFLINE is set; unset that, or name a copy as hf:FOLDER"
    if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError | TimeoutError):
        return f"{error}; set HF_HOME to a folder that can hold it"
    return f"the Hub cannot be reached ({first_line(error)}); connect once, or name a copy as hf:FOLDER"
