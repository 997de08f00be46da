"""How users write things: an argument in Python or on the command line, and a part of a file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_in_command = ContextVar("in_command", default=False)


@contextmanager
def as_command() -> Iterator[None]:
    """Within the block, messages are for a user of the command."""
    token = _in_command.set(True)
    try:
        yield
    finally:
        _in_command.reset(token)


def spelled(python: str, command: str) -> str:
    return command if _in_command.get() else python


def option(name: str, value: object = None) -> str:
    """An argument that both spell alike: `outside='drop'` or `--outside drop`, `offset=` or `--offset`."""
    if value is None:
        return spelled(f"{name}=", f"--{name}")
    return spelled(f"{name}={value!r}", f"--{name} {value}")


def response() -> str:
    """The argument z, in the middle of a sentence."""
    return spelled("z", "the response")


def file_and_part(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file, and the sheet, the layer or the variable that follows it in a name such as `survey.xlsx:2024`."""
    whole = Path(path).expanduser()
    file, colon, part = str(whole).rpartition(":")
    return (Path(file), part) if colon and not whole.exists() and Path(file).exists() else (whole, None)
