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
            schema = pyarrow.parquet.read_schema(path)
            geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
            self.shapes = geo.get("primary_column")
            if self.shapes is not None:
                self.crs = geo["columns"][self.shapes].get("crs", "OGC:CRS84")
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
                as_pandas(table.select([name])).geometry.to_numpy() if name == self.shapes else table[name]
                for name in names
            ]
        except (*_DAMAGE, shapely.errors.ShapelyError) as error:
            raise cut_short(error) from None
        if not len(table):
            raise InputError("the table has no rows.")
        return columns
