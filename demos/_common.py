"""What the demos share: their command line and a stopwatch."""

import argparse
import time
from contextlib import contextmanager
from pathlib import Path

import pdereg


class Parser(argparse.ArgumentParser):
    """A parser that makes the output folder once the arguments are read."""

    def parse_args(self, args=None, namespace=None):
        options = super().parse_args(args, namespace)
        try:
            options.output.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            self.error(f"cannot make the folder {options.output}: {error.strerror}")
        return options


def make_parser(description):
    """A parser with --output and --quick, to which a demo adds its own options."""
    parser = Parser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results (output/)")
    parser.add_argument("--quick", action="store_true", help="a small run that takes a few seconds")
    return parser


@contextmanager
def timed(task):
    """Print how long the block took."""
    start = time.perf_counter()
    yield
    pdereg.echo(f"{task}: {time.perf_counter() - start:.1f} s")
