"""A map as a table: on a lattice, or at the nodes of a surface or a network. Collective, with rank 0's options."""

from functools import partial
from pathlib import Path

import numpy as np

from pdereg.base.parallel import anywhere, collected, on_root
from pdereg.io.export.rasters import GridOptions, cells_on_map, moments_of, values_in
from pdereg.results.maps import Map


def write_grid(path: Path, shown: Map, options: GridOptions) -> None:
    """Write the coordinates, the time if any, the map's values, and the covariates that are held."""
    field = shown.field
    domain, basis = field.domain, field.basis
    moments = moments_of(field, options)
    of_lattice = (options.resolution, options.cells, options.like, options.depths, options.crs)
    lattice = None
    if domain.dim == domain.cell_dim or anywhere(domain.comm, any(one is not None for one in of_lattice)):
        lattice, places = cells_on_map(field, options, len(moments), is_table=True)
        points_of = partial(lattice.points, basis=basis)
    else:
        nodes = np.vstack(collected(domain.comm, basis.points[: basis.dofs.size]) or [basis.points[:0]])
        places, points_of = np.arange(basis.dofs.count), partial(np.take, nodes[np.lexsort(nodes.T)], axis=0)
    values = np.concatenate([found for _, found in values_in(shown, places, points_of, moments)], axis=2)

    def write() -> None:
        import pandas as pd

        from pdereg.io.table_writing import distinct_names, write_frame

        geography = basis.geography
        if lattice and not (options.crs is None and options.like is None):
            names, crs, points = list(lattice.names), lattice.crs, lattice.centres(places)
        else:  # as the user's own rows had them
            points = geography.shown(points_of(places))
            names, crs = geography.column_names(domain.dim), geography.shown_crs
        coordinates = list(np.tile(points, (len(moments), 1)).T)
        if not field.time.is_steady:
            names.append(shown.rows.time_name)
            coordinates.append(field.time.clock.as_given(np.repeat(moments, len(places))))
        columns = dict(zip(distinct_names(names, list(shown.titles)), coordinates, strict=True))
        columns |= dict(zip(shown.titles, values.reshape(len(values), -1), strict=True))
        write_frame(pd.DataFrame(columns | shown.rows.held_values), path, crs)

    on_root(domain.comm, write)
