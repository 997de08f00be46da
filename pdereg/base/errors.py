"""The errors and the warning that pdereg raises, always on every rank together."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path
from typing import Any

from mpi4py import MPI

_OWN_FILES = (str(Path(__file__).parents[1]), contextlib.__file__.removesuffix(".py"))
_held_back: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


class InputError(ValueError):
    """An argument or a file that cannot be used. The message names it and the remedy."""


class ConvergenceError(RuntimeError):
    """A solver or an optimiser that did not reach its tolerance."""


class FitWarning(UserWarning):
    """A result that was computed, but is doubtful or leaves something out."""


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """`value`, if it is among the `choices`."""
    if not isinstance(value, str | Integral) or value not in choices:
        raise InputError(f"{name} must be one of {list(choices)}, but is {value!r}.")
    return value


def positive_count(name: str, value: Any) -> int:
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a positive whole number, but is {value!r}.")
    return int(value)


def checked_level(level: Any) -> float:
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    return level


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's own line. Call it on every rank, or in `together`."""
    if (held := _held_back.get()) is not None:
        held.append(message)
        return
    warnings.warn(message, FitWarning, stacklevel=2, skip_file_prefixes=_OWN_FILES)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect what `warn` is given inside the block, in place of issuing it."""
    messages: list[str] = []
    token = _held_back.set(messages)
    try:
        yield messages
    finally:
        _held_back.reset(token)


def each_warning_once[T, R](call: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`call` on each of the `items`, where the later ones would only repeat the warnings of the first."""
    first = call(items[0])
    with held_back():
        return [first, *map(call, items[1:])]


def _print_warnings_once() -> None:
    """Every rank can catch a `FitWarning`, but only rank 0 prints it."""
    show = warnings.showwarning

    def show_others(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, FitWarning):
            show(message, category, *args, **kwargs)

    if MPI.COMM_WORLD.rank > 0:
        warnings.showwarning = show_others


_print_warnings_once()
