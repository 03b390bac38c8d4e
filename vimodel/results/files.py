"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from vimodel.errors import DataError, UsageError


def path_of(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise UsageError(f"Expected the path of a file, but got {type(given).__name__}.")
    return Path(given)


def write_whole(given: Any, content: bytes) -> None:
    """Write beside the file and then rename, so that a failure leaves the old file as it was."""
    path = path_of(given)
    try:
        # A symbolic link stays one: the file that it leads to is replaced.
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise DataError(f"{path} cannot be written: it is a folder or a device.")
        draft = target.with_name(f".vimodel-{secrets.token_hex(8)}.tmp")
        try:
            with draft.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror or error}.") from error
