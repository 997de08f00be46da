"""Parquet and GeoParquet."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from pdereg.base.arrays import as_pandas
from pdereg.base.errors import InputError
from pdereg.tables.table import Table, cut_short

_DAMAGE = (pa.ArrowException, OSError, ValueError, OverflowError, LookupError, AttributeError, TypeError)


class ParquetTable(Table):
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            with pyarrow.parquet.ParquetFile(path) as file:
                schema = file.schema_arrow
                self._native = _native_shapes(file.schema)
            features = as_pandas(schema.empty_table())
            if (name := getattr(features, "active_geometry_name", None)) is not None:
                self.shapes, self.crs, self._native = name, features.crs, {}
            elif self._native:
                self.shapes, self.crs = next(iter(self._native.items()))
        except _DAMAGE as error:
            raise cut_short(error) from None
        self._stored = [name for name in schema.names if not name.startswith("__index_level_")]
        super().__init__([" ".join(name.split()) for name in self._stored], "the file")

    def columns(self, positions: Sequence[int]) -> list[Any]:
        import shapely

        names = [self._stored[position] for position in positions]
        try:
            with pyarrow.parquet.ParquetFile(self._path) as file:
                table = file.read(list(dict.fromkeys(names)))
            table.validate(full=True)
            columns = [
                as_pandas(table.select([name])).geometry.to_numpy()
                if name == self.shapes and not self._native
                else table[name]
                for name in names
            ]
        except (*_DAMAGE, shapely.errors.ShapelyError) as error:
            raise cut_short(error) from None
        if not len(table):
            raise InputError("the table has no rows.")
        return columns


def _native_shapes(schema: Any) -> dict[str, Any]:
    """The columns of Parquet's own types for shapes, with their systems."""
    kinds = {column.name: json.loads(column.logical_type.to_json()) for column in schema}
    return {
        name: (kind.get("crs") or "OGC:CRS84").replace("srid:", "EPSG:")
        for name, kind in kinds.items()
        if kind["Type"] in ("Geometry", "Geography")
    }
