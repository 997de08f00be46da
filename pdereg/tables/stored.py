"""Tables whose columns come with their types: Parquet, and the properties of features."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from pdereg.base.errors import InputError
from pdereg.base.extras import geo_library
from pdereg.tables.delimited.cells import Column
from pdereg.tables.delimited.numbers import whole_numbers
from pdereg.tables.delimited.structure import BLANKS, find_columns
from pdereg.tables.delimited.values import Conventions, parse_column
from pdereg.tables.table import GEOMETRY, Table, cut_short

_ARROW_ERRORS = (pa.ArrowException, OSError, ValueError, OverflowError, LookupError)


class ParquetTable(Table):
    """The shapes of GeoParquet are given as well-known binary, however it stores them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            schema = pyarrow.parquet.read_schema(path)
            self._stored = [name for name in schema.names if not name.startswith("__index_level_")]
            geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
            self._shapes = geo.get("primary_column")
            if self._shapes is not None:
                self.crs = geo["columns"][self._shapes].get("crs", "OGC:CRS84")
                self._encoding = geo["columns"][self._shapes].get("encoding", "WKB")
        except (*_ARROW_ERRORS, AttributeError, TypeError) as error:
            raise cut_short(error) from None
        self.names = [" ".join(name.split()) for name in self._stored]

    def has(self, names: Sequence[str]) -> bool:
        return super().has([self._own_name(name) for name in names])

    def read(self, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
        own = None if wanted is None else [self._own_name(name) for name in wanted]
        positions = find_columns(self.names, own, "the file")
        table = self._columns([self._stored[k] for k in positions.values()])
        if len(table) == 0:
            raise InputError("the table has no rows.")
        try:
            values = {
                name: stored_values(name, table[self._stored[positions[self._own_name(name)]]], conventions)
                for name in wanted or self.names
            }
        except InputError:
            raise
        except _ARROW_ERRORS as error:
            raise cut_short(error) from None
        return pd.DataFrame(values)

    def copied(self, conventions: Conventions) -> pd.DataFrame:
        import shapely

        frame = _as_they_are(self._columns(self._stored))
        if self._shapes in frame and pa.types.is_binary(kind := frame[self._shapes].dtype.pyarrow_dtype):
            frame[self._shapes] = shapely.from_wkb(pa.array(frame[self._shapes], kind).to_pylist())
        return frame

    def _own_name(self, name: str) -> str:
        """The shapes are `geometry` too, whatever the file calls them."""
        return self._shapes if name == GEOMETRY and self._shapes in self.names else name

    def _columns(self, names: list[str]) -> Any:
        try:
            with pyarrow.parquet.ParquetFile(self._path) as file:
                table = file.read(list(dict.fromkeys(names)))
            table.validate(full=True)
            if self._shapes in names and self._encoding != "WKB":
                geopandas = geo_library("geopandas", f"GeoParquet with the encoding {self._encoding!r}")
                shapes = geopandas.read_parquet(self._path, columns=[self._shapes]).geometry
                position = table.column_names.index(self._shapes)
                table = table.set_column(position, self._shapes, pa.array(shapes.to_wkb(), pa.binary()))
        except InputError:
            raise
        except _ARROW_ERRORS as error:
            raise cut_short(error) from None
        return table


class FeatureTable(Table):
    """An Arrow table of `properties`, and a shapely geometry or None for each of its rows."""

    def __init__(self, properties: Any, shapes: Any, crs: Any, *, parses_text: bool) -> None:
        self._properties = properties.drop_columns([x for x in properties.column_names if x == GEOMETRY])
        self._parses_text = parses_text
        self.shapes = shapes
        self.crs = crs
        self.is_features = shapes is not None
        self.names = [*self._properties.column_names, *[GEOMETRY] * self.is_features]

    def read(self, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
        values = {}
        for name, position in find_columns(self.names, wanted, "the features' properties").items():
            if position == self._properties.num_columns:
                values[name] = self.shapes
            elif _is_text((stored := self._properties[position]).type) and not self._parses_text:
                values[name] = stored.to_pandas()
            else:
                values[name] = stored_values(name, stored, conventions)
        return pd.DataFrame(values)

    def copied(self, conventions: Conventions) -> pd.DataFrame:
        frame = _as_they_are(self._properties)
        return (
            frame.reindex(range(len(self.shapes))).assign(geometry=self.shapes) if self.is_features else frame
        )


def stored_values(name: str, stored: Any, conventions: Conventions) -> Any:
    """Typed columns are kept. Text is read as in any other table, since it may be numbers saved as text."""
    kind = stored.type
    if isinstance(kind, pa.BaseExtensionType):
        return stored_values(name, stored.cast(kind.storage_type), conventions)
    if _is_text(kind):
        cells = pc.utf8_trim(stored.cast(pa.string()).combine_chunks().fill_null(""), BLANKS)
        return parse_column(Column(name, cells, 1 + np.arange(len(cells)), "row"), conventions, None)
    if pa.types.is_decimal(kind):
        text = stored.cast(pa.string())
        is_long_id = kind.scale == 0 and pc.any(pc.greater(pc.utf8_length(text), 15)).as_py()
        stored = text if is_long_id else text.cast(pa.float64())
    elif pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        zone = getattr(kind, "tz", None) if conventions.keeps_zones else None
        stored = stored.cast(pa.timestamp("us", zone), safe=False)
    elif pa.types.is_boolean(kind) and stored.null_count:
        return stored.to_pandas().astype("boolean")
    elif pa.types.is_integer(kind):
        return whole_numbers(stored)
    return stored.to_pandas()


def _is_text(kind: Any) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def _as_they_are(table: Any) -> pd.DataFrame:
    columns = []
    for name, stored in zip(table.column_names, table.columns, strict=True):
        kind = getattr(stored.type, "storage_type", stored.type)
        kind = pa.binary() if pa.types.is_large_binary(kind) else kind
        columns.append(pd.Series(pd.arrays.ArrowExtensionArray(stored.cast(kind)), name=name))
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()
