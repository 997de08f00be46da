"""Messages name an argument as the user writes it: in Python, or on the command line."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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
