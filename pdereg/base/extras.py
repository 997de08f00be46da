"""The libraries that only some users need."""

import importlib
from typing import Any

from pdereg.base.errors import InputError


def geo_library(name: str, purpose: str) -> Any:
    """The module `name` of the extra `geo`, which `purpose` needs."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {name}, which does not load ({error}). Install it with: pip install 'pdereg[geo]'"
        ) from None
