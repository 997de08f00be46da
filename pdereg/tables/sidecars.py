"""The coordinate system of a file whose format has no place for one, in a file beside it. Not collective."""

import os
from pathlib import Path
from typing import Any

from pdereg.base.systems import as_crs


def sidecar_of(path: str | os.PathLike[str]) -> Path:
    """With the whole name, since border.prj belongs to border.shp."""
    return Path(f"{Path(path).expanduser()}.prj")


def read_sidecar(path: Any) -> Any:
    if not isinstance(path, str | os.PathLike) or not sidecar_of(path).is_file():
        return None
    return as_crs(sidecar_of(path).read_text(encoding="utf-8", errors="replace"), str(sidecar_of(path)))
