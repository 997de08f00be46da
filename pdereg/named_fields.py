"""The maps of a result that consists of several fields."""

from abc import ABC, abstractmethod
from typing import Any

from pdereg.results.maps import Map


class NamedFields(ABC):
    """Grids and files with one variable for each field. Its methods are collective."""

    _is_per_area: bool = False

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
        from pdereg.io.export.rasters import GridOptions, on_grid

        options = GridOptions(resolution=resolution, like=like, times=times, depths=depths, crs=crs)
        return on_grid(self._on_map(), options, with_areas=self._is_per_area)

    def write(self, path: Any, *, times: Any = None, grid: Any = None, **options: Any) -> None:
        """Write the fields, as `Field.write` does."""
        from pdereg.io.export.writing import write_map

        write_map(
            self._on_map(), path, {"times": times, "grid": grid, **options}, with_areas=self._is_per_area
        )

    @abstractmethod
    def _on_map(self) -> Map: ...
