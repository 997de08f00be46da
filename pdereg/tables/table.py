"""What every kind of file offers as a table, and the one rule by which its columns get their types."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pdereg.base.arrays import decoded_shapes, listing
from pdereg.base.errors import InputError
from pdereg.base.systems import as_crs
from pdereg.tables.text.cells import BLANKS, Column, Conventions, name_key
from pdereg.tables.text.numbers import whole_numbers
from pdereg.tables.text.values import copied_column, parse_column

GEOMETRY = "geometry"
NO_HEADER = "no header was found. Add a row of column names above the data"


class Table(ABC):
    """An opened file, or one of its sheets or layers.

    Attributes:
        names: Those of its columns. The shapes of features are the column `geometry`.
        all_names: The same, with one for each column that the header leaves empty.
        shapes: The name of the column of shapes, if the file says that it has one.
        crs: The coordinate system that the file gives them, in a form that pyproj reads; or None.
        is_features: Whether its format is one for shapes, which are then the places of its rows.
    """

    shapes: str | None = None
    crs: Any = None
    is_features = False

    def __init__(self, names: Sequence[str], header: str) -> None:
        """`header` says where the `names` are, for messages."""
        self.names = [name for name in names if name]
        self.all_names = [name or f"column {number}" for number, name in enumerate(names, 1)]
        self._header = header

    @abstractmethod
    def columns(self, positions: Sequence[int]) -> list[Any]:
        """Each as a `Column` of text without a type, an Arrow array that has one, or a NumPy array of shapes."""

    def has(self, names: Sequence[str]) -> bool:
        return {name_key(self._own_name(name)) for name in names} <= set(map(name_key, self.names))

    def read(self, wanted: Sequence[str] | None, conventions: Conventions) -> pd.DataFrame:
        """The `wanted` columns or all, each as numbers, booleans, dates, text or shapes."""
        names = list(wanted or [self._usual_name(name) for name in self.all_names])
        positions = [self._position(self._own_name(name)) for name in names]
        found = zip(names, positions, self.columns(positions), strict=True)
        values = {
            name: _values(name, column, conventions)
            for name, position, column in found
            if wanted or self._is_worth_reading(position, column)
        }
        shapes = next((name for name in values if self._own_name(name) == self.shapes), None)
        return self._with_shapes(pd.DataFrame(values), shapes or GEOMETRY)

    def copied(self, conventions: Conventions) -> pd.DataFrame:
        """All columns in their order, to be written out again. No value is lost, and none is refused."""
        found = enumerate(self.columns(range(len(self.all_names))))
        copies = [
            pd.Series(_copy(column, conventions), name=self.all_names[position])
            for position, column in found
            if self._is_worth_reading(position, column)
        ]
        return self._with_shapes(pd.concat(copies, axis=1), self.shapes or GEOMETRY)

    def _own_name(self, name: str) -> str:
        """The shapes are `geometry` too, whatever the file calls them."""
        return self.shapes if name == GEOMETRY and self.shapes and GEOMETRY not in self.names else name

    def _usual_name(self, name: str) -> str:
        return GEOMETRY if name == self._own_name(GEOMETRY) else name

    def _position(self, name: str) -> int:
        # An exact match comes first, so that columns such as t and T can both be used.
        matches = [k for k, found in enumerate(self.all_names) if found == name]
        matches = matches or [
            k for k, found in enumerate(self.all_names) if name_key(found) == name_key(name)
        ]
        if not matches:
            existing = listing([repr(found) for found in self.all_names], most=40)
            raise InputError(f"there is no column {name!r}. The columns in {self._header} are {existing}.")
        if len(matches) > 1:
            places = listing([k + 1 for k in matches])
            raise InputError(
                f"{self._header} has {name!r} more than once, as columns {places}. Rename the others."
            )
        return matches[0]

    def _is_worth_reading(self, position: int, column: Any) -> bool:
        """It has a name or a value."""
        if self.all_names[position] in self.names:
            return True
        return not column.matches("").all() if isinstance(column, Column) else column.null_count < len(column)

    def _with_shapes(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        if name not in frame or (self.shapes is None and self.crs is None):
            return frame
        return with_shapes(frame, name, self.crs)


def with_shapes(frame: pd.DataFrame, name: str, crs: Any) -> pd.DataFrame:
    """A GeoDataFrame whose shapes are the column `name`, which may be encoded. `attrs` has the system too."""
    import geopandas

    shapes = geopandas.GeoSeries(decoded_shapes(frame[name]), frame.index)
    features = geopandas.GeoDataFrame(frame.assign(**{name: shapes}), geometry=name)
    if (crs := as_crs(crs, "its CRS")) is not None:
        features = features.set_crs(crs)
        features.attrs["crs"] = crs.to_string()
    return features


def text_column(name: str, texts: Any) -> Column:
    """An Arrow column of text, to be parsed."""
    cells = pc.utf8_trim(pa.chunked_array(texts).cast(pa.string()).combine_chunks().fill_null(""), BLANKS)
    return Column(name, cells, 1 + np.arange(len(cells)), "row")


def _values(name: str, column: Any, conventions: Conventions) -> Any:
    """A file that has types keeps them. Only a quantity is read from what it calls text."""
    if isinstance(column, Column):
        return parse_column(column, conventions)
    if isinstance(column, np.ndarray):
        return column
    kind = getattr(column.type, "storage_type", column.type)
    column = column.cast(kind)
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)
    if is_text and name in conventions.quantities:
        return parse_column(text_column(name, column), conventions)
    if pa.types.is_decimal(kind):
        text = column.cast(pa.string())
        is_long_id = kind.scale == 0 and pc.any(pc.greater(pc.utf8_length(text), 15)).as_py()
        column = text if is_long_id else text.cast(pa.float64())
    elif pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp("us", getattr(kind, "tz", None)), safe=False)
    elif pa.types.is_boolean(kind) and column.null_count:
        return column.to_pandas().astype("boolean")
    elif pa.types.is_integer(kind):
        return whole_numbers(column)
    return column.to_pandas()


def _copy(column: Any, conventions: Conventions) -> Any:
    if isinstance(column, Column):
        return copied_column(column, conventions)
    if isinstance(column, np.ndarray):
        return column
    return pd.arrays.ArrowExtensionArray(column.cast(getattr(column.type, "storage_type", column.type)))


def no_rows(header_line: int) -> InputError:
    return InputError(f"there are no rows below the header on line {header_line}.")


def chosen_parts(names: Sequence[str], part: str | None, noun: str) -> list[str]:
    """The one of the `names` that the user gave as `part`, or all."""
    if part is None:
        return list(names)
    found = [name for name in names if name == part] or [x for x in names if name_key(x) == name_key(part)]
    if not found:
        raise InputError(
            f"it has no {noun} {part!r}, but {listing([repr(name) for name in names], most=20)}."
        )
    return found[:1]


def cut_short(error: Exception, kind: str = "the file") -> InputError:
    return InputError(f"{kind} is damaged or cut short ({error}). Copy or export it again.")
