"""Writing a file so that a failure leaves the earlier one whole."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from pdereg.base.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file beside `path`, which takes its place if the block succeeds.

    It has the same suffix, and ends with the earlier file's permissions or else those of any new file.
    A symbolic link is written through. Not collective.
    """
    given = Path(path).expanduser()
    if given.exists() and not given.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    target = given.resolve()
    temporary = target.with_name(f".{target.stem[:40]}.{uuid4().hex[:8]}{given.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Name a folder that exists and is writable."
        ) from None
    try:
        yield temporary
        _flush(temporary)
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # some network file systems cannot flush a folder
        _flush(target.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
