"""Shapes with their properties, which GDAL reads: GeoJSON, shapefiles, GeoPackages, KML and their like."""

import json
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa
import pyogrio
import shapely

from pdereg.base.errors import InputError
from pdereg.tables.table import GEOMETRY, Table, chosen_parts, cut_short, text_column
from pdereg.tables.text.cells import reading_option

_IN_ARCHIVES = (".shp", ".gpkg", ".fgb", ".gdb", ".kml", ".geojson")
_DECLARED = re.compile(rb'"crs"\s*:\s*\{')
_TOY = 5.0  # Degrees this near (0, 0) are open sea, and such coordinates are a drawing.


class Layer(Table):
    """Its properties as Arrow holds them, and its shapes with any curves as short segments."""

    def __init__(
        self, source: str | bytes, layer: str | None, keeps_ids: bool = False, **options: Any
    ) -> None:
        """`keeps_ids` makes the features' numbers the column `id`, unless a property is. `options` are pyogrio's."""
        about, ids, encoded, _ = pyogrio.raw.read(
            source, layer=layer, columns=[], return_fids=True, **options
        )
        # Arrow's type has one zone for a column, so GDAL would make UTC of times that have none or another.
        fields, properties = pyogrio.read_arrow(
            source, layer=layer, read_geometry=False, datetime_as_string=True, **options
        )
        self.size = len(ids)
        self._columns = {name: properties[name] for name in properties.column_names if name != GEOMETRY}
        try:
            properties.validate(full=True)
        except pa.ArrowInvalid as error:
            raise UnicodeError(error) from None
        for name, kind in zip(fields["fields"], fields["ogr_types"], strict=True):
            if kind == "OFTDateTime":
                self._columns[name] = text_column(name, properties[name])
        if keeps_ids and "id" not in map(str.lower, self._columns):
            self._columns["id"] = pa.array(ids)
        if encoded is not None:
            shapes = shapely.from_wkb(encoded, on_invalid="fix")
            heights = shapely.get_coordinates(shapes, include_z=True)[:, 2]
            # KML has heights of 0 on the ground.
            self._columns[GEOMETRY] = shapes if np.nan_to_num(heights).any() else shapely.force_2d(shapes)
            self.shapes, self.crs, self.is_features = GEOMETRY, about["crs"], True
        super().__init__(list(self._columns), "the features' properties")

    @property
    def geometries(self) -> Any:
        return self._columns.get(GEOMETRY, np.empty(0, dtype=object))

    def columns(self, positions: Sequence[int]) -> list[Any]:
        columns = list(self._columns.values())
        return [columns[position] for position in positions]


def geojson_layer(content: Any) -> Layer:
    """From the text of a file, or from a dict. Without a system it is in degrees, if its range fits."""
    with _by_gdal("it is not GeoJSON, or it"):
        raw = (content if isinstance(content, str) else json.dumps(content, default=_plain)).encode()
        if not raw.lstrip().startswith(b"{"):  # GDAL would try its other formats
            raise ValueError("it does not start with {")
        layer = Layer(raw, None, keeps_ids=b'"id"' in raw, DATE_AS_STRING="YES")
    # RFC 7946 says degrees, and GDAL believes it. Many files ignore it.
    if not _DECLARED.search(raw) and not _could_be_on_land(layer.geometries):
        layer.crs = None
    return layer


def gis_layers(path: Path, part: str | None, encoding: str | None) -> dict[str, Layer]:
    """The layers of a file, or of the files in a zip archive; or only the one that is named `part`."""
    with _by_gdal("the GIS file"):
        found = [(name, source) for source in _sources(path) for name, _ in pyogrio.list_layers(source)]
        counts = Counter(name for name, _ in found)
        # An archive may have one name in several files, and QGIS keeps its styles in a table.
        sources = {
            name
            if counts[name] == 1
            else f"{source.removeprefix(_within(path))}/{name}".replace(f"/{name}.shp", ""): (name, source)
            for name, source in found
            if name != "layer_styles"
        }
        layers = {}
        for label in chosen_parts(list(sources), part, "layer"):
            name, source = sources[label]
            # The other formats are always in UTF-8.
            options: dict[str, Any] = {"encoding": encoding} if source.lower().endswith(".shp") else {}
            layers[label] = Layer(source, name, **options)
    if not (filled := {name: layer for name, layer in layers.items() if layer.size}):
        raise InputError("it has no features.")
    return filled


def _sources(path: Path) -> list[str]:
    """As GDAL names them. It would take some relative names for addresses."""
    if path.suffix.lower() != ".zip":
        return [str(path.resolve())]
    with zipfile.ZipFile(path) as archive:
        members = [PurePosixPath(name) for name in archive.namelist() if not name.startswith("__MACOSX")]
    found = {
        one for member in members for one in (member, member.parent) if one.suffix.lower() in _IN_ARCHIVES
    }
    if not found:
        raise InputError("the archive holds no GIS file. Unpack it, and name the table.")
    return [f"{_within(path)}{member}" for member in sorted(found)]


def _within(archive: Path) -> str:
    return f"/vsizip/{archive.resolve()}/"


@contextmanager
def _by_gdal(subject: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # GDAL's remarks on a file's style
            yield
    except InputError:
        raise
    except (UnicodeError, LookupError):
        remedy = reading_option("encoding", "cp1252")
        raise InputError(f"its text is in an unknown encoding. Name that, as in {remedy}.") from None
    except (
        RuntimeError,
        ValueError,
        TypeError,
        OSError,
        zipfile.BadZipFile,
        shapely.errors.ShapelyError,
    ) as error:
        raise cut_short(error, subject) from None


def _could_be_on_land(shapes: Any) -> bool:
    """If they are in degrees."""
    longitude, latitude = np.abs(shapely.get_coordinates(shapes)).max(axis=0, initial=0.0)
    return bool(longitude <= 360 and latitude <= 90 + 1e-6 and max(longitude, latitude) > _TOY)


def _plain(value: Any) -> Any:
    """For JSON."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__geo_interface__", str(value))
