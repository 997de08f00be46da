"""The maps of a result that consists of several fields."""

from abc import ABC, abstractmethod
from typing import Any

from pdereg.estimation.field_values import FieldValues


class NamedFields(ABC):
    """Grids and files with one variable for each field. Its methods are collective."""

    def grid(
        self,
        resolution: Any = None,
        *,
        like: Any = None,
        times: Any = None,
        depths: Any = None,
        crs: Any = None,
    ) -> Any:
        """An xarray Dataset of the fields. The arguments are those of `Fit.grid`."""
        from pdereg.io.export.rasters import GridOptions, fields_on_grid

        options = GridOptions(resolution=resolution, like=like, times=times, depths=depths, crs=crs)
        return fields_on_grid(self._by_name(), options)

    def write(self, path: Any, *, times: Any = None, grid: Any = None, **options: Any) -> None:
        """Write the fields, as `Field.write` does."""
        from pdereg.io.export.writing import write_fields

        write_fields(self._by_name(), path, {"times": times, "grid": grid, **options})

    @abstractmethod
    def _by_name(self) -> dict[str, FieldValues]: ...
