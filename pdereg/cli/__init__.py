"""The `pdereg` command."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from importlib import import_module
from io import StringIO, TextIOWrapper
from typing import Any

from mpi4py import MPI

from pdereg.base.errors import ConvergenceError, FitWarning, InputError
from pdereg.base.spelling import as_command
from pdereg.cli.arguments import UsageError, parse

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Collective over all ranks; only rank 0 prints."""
    comm = MPI.COMM_WORLD
    notes: list[str] = []

    def say(kind: str, message: Any) -> None:
        if comm.rank == 0:
            print(f"pdereg: {kind}: {_one_line(message)}", file=sys.stderr, flush=True)

    def show(message: Any, *_: Any, **__: Any) -> None:
        if _one_line(message) not in notes:
            notes.append(_one_line(message))
            say("warning", message)

    # The summary has Greek letters, which an ASCII or Latin-1 locale could not print.
    if isinstance(sys.stdout, TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(encoding="utf-8")
    with ExitStack() as stack:
        stack.enter_context(as_command())
        stack.enter_context(warnings.catch_warnings())
        # What libraries announce to programmers would pass for a doubt about the fit.
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = show
        if comm.rank > 0:
            stack.enter_context(redirect_stdout(StringIO()))
        try:
            options = parse(sys.argv[1:] if arguments is None else arguments)
            options.warnings = notes
            import_module(f"pdereg.cli.{options.command}").run(comm, options)
        except SystemExit as stop:  # --help and --version
            return int(stop.code or 0)
        except (UsageError, InputError, ConvergenceError) as error:
            say("error", error)
            return 2 if isinstance(error, UsageError) else 1
        except KeyboardInterrupt:
            return _alone(comm, 130)
        except BrokenPipeError:
            # The reader, such as head, has had enough. Python would complain again on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _alone(comm, 141)
        except (OSError, MemoryError) as error:
            advice = "Out of memory. Use a larger --h, or more ranks."
            reason = advice if isinstance(error, MemoryError) else error
            print(f"pdereg: error: {_one_line(reason)}", file=sys.stderr, flush=True)
            return _alone(comm, 1)
        except Exception:
            traceback.print_exc()
            return _alone(comm, 70)
    return 0


def _alone(comm: MPI.Comm, status: int) -> int:
    """End after a failure that the other ranks may not have seen, and would wait for."""
    if comm.size > 1:
        sys.stderr.flush()
        comm.Abort(status)
    return status


def _one_line(message: Any) -> str:
    return " ".join(str(message).splitlines())
