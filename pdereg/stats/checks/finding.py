"""The outcome of one check."""

from typing import NamedTuple


class Finding(NamedTuple):
    """`value` is the figure that the check judges, and `figures` says it in words. `warning` is "" if all is well."""

    name: str
    value: float
    figures: str
    warning: str = ""
