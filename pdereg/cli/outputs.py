"""What the commands that fit have in common after the fit: its report and its files."""

import json
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pdereg.base.errors import InputError
from pdereg.cli import settings
from pdereg.cli.sources import check_outputs
from pdereg.io.export.writing import FIT_SUFFIXES
from pdereg.physics.learnt import LearntTerm
from pdereg.tables.rasters.raster import is_raster

_PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def check_files(options: Namespace, more: Mapping[str, tuple[str | None, Sequence[str]]]) -> None:
    """Before the fit. `more` are the command's own outputs, as for `check_outputs`. Not collective."""
    outputs = {
        "--save": (options.save, ()),
        "--plot": (options.plot, _PICTURES),
        "--write": (options.write, FIT_SUFFIXES),
    }
    if (options.resolution is not None or options.like is not None) and not is_raster(options.write):
        raise InputError("--resolution and --like are for --write with a .tif or a .nc file.")
    rasters = [options.like, *settings.rasters(options).values()]
    check_outputs(
        {**outputs, **more}, [options.data, options.domain, *settings.term_files(options), *rasters]
    )


def save_and_print(result: Any, options: Namespace, report: Callable[[], dict[str, Any]]) -> None:
    """These come first, so that a picture that fails does not cost a long fit. Collective."""
    if options.save:
        result.save(options.save)
    if not options.json:
        print(result.summary(), flush=True)
        return
    domain = result.domain
    mesh = {"nodes": domain.num_nodes, "cells": domain.num_cells, "measure": domain.measure}
    print(
        json.dumps(_plain(report() | {"domain": mesh, "warnings": options.warnings}), allow_nan=False),
        flush=True,
    )


def write_and_plot(result: Any, options: Namespace) -> None:
    """Collective."""
    if options.write:
        result.write(options.write, resolution=options.resolution, like=options.like)
    if options.plot:
        result.plot(options.plot)


def _plain(value: Any) -> Any:
    """JSON has no arrays of numpy's, and no NaN."""
    if isinstance(value, LearntTerm):
        value = {"varies": value.varies, "typical": value.typical}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
