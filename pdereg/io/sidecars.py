"""The coordinate system of a file whose format has no place for one, in a file beside it. Not collective."""

import os
from pathlib import Path
from typing import Any

from pdereg.base.systems import as_crs
from pdereg.io.atomic import replacing


def write_sidecar(path: str | os.PathLike[str], crs: Any) -> None:
    """Without a `crs`, one that an earlier output left is removed."""
    if crs is None:
        _sidecar(path).unlink(missing_ok=True)
        return
    with replacing(_sidecar(path)) as temporary:
        temporary.write_text(crs.to_wkt(), encoding="utf-8")


def read_sidecar(path: Any) -> Any:
    if not isinstance(path, str | os.PathLike) or not _sidecar(path).is_file():
        return None
    return as_crs(_sidecar(path).read_text(encoding="utf-8", errors="replace"), str(_sidecar(path)))


def _sidecar(path: str | os.PathLike[str]) -> Path:
    """With the whole name, since border.prj belongs to border.shp."""
    return Path(f"{Path(path).expanduser()}.prj")
