"""The rows of a fit as features: their regions or points, with what was observed and estimated. Collective."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pdereg.base.errors import InputError
from pdereg.base.parallel import collected, on_root
from pdereg.base.rows import Rows
from pdereg.geometry.geography import Geography
from pdereg.geometry.meshed import MeshedDomain, term_dim
from pdereg.geometry.region_integrals import CellTags
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.geometry.sphere import unrolled
from pdereg.inputs.reading import Inputs
from pdereg.results.estimates import Estimates


def write_features(path: Path, estimates: Estimates) -> None:
    """A binomial's figures are proportions, and the rows that were left out have none but the observed."""
    result = estimates.result
    geography = result.field.basis.geography
    rows = Rows(result.domain.comm, len(result.y))
    where = result.where
    if isinstance(where, Regions):
        if term_dim(result.domain) > 2:
            raise InputError(f"Cannot write {path}: regions in 3D have no polygons. Write .vtu or .xdmf.")
        places: Any = region_polygons(result.domain, where)
        names = collected(rows.comm, where.names) or []
    else:
        places = rows.gather(geography.for_functions(where))
    observed = rows.gather(result.y)
    times = None if result.times is None else rows.gather(result.times)
    figures = rows.gather(_figures(estimates, rows))

    def write() -> None:
        import pandas as pd
        import shapely

        from pdereg.io.table_writing import distinct_names, write_frame

        columns: list[tuple[str, Any]] = (
            [("name", [name for share in names for name in share])] if isinstance(where, Regions) else []
        )
        if times is not None:
            ends = zip(
                ["time"] if times.ndim == 1 else ["start", "end"],
                times.reshape(len(times), -1).T,
                strict=True,
            )
            columns += [(name, result.field.time.clock.as_given(end)) for name, end in ends]
        columns.append((result.response or "observed", observed))
        shapes = np.array(places, dtype=object) if isinstance(where, Regions) else shapely.points(places)
        if isinstance(where, Regions) and geography.speaks_degrees:
            shapes = Geography(geography.shown_crs).shapes(shapes, geography.crs)
        own = {**dict(zip(estimates.names, figures.T, strict=True)), "geometry": shapes}
        labels = distinct_names([name for name, _ in columns], list(own))
        frame = pd.DataFrame(dict(zip(labels, (values for _, values in columns), strict=True)) | own)
        frame.attrs["crs"] = geography.functions_crs
        write_frame(frame, path, results=("prediction", "f"))

    on_root(rows.comm, write)


def _figures(estimates: Estimates, rows: Rows) -> Any:
    result = estimates.result
    if not result.is_whole:
        return result.fitted[rows.indices, None]
    observations = result.estimation("write its rows").observations
    # The fitted weights count a binomial's trials and a region's size too.
    weights = np.where(observations.kept, observations.weights, 1.0)
    inputs = Inputs(
        observations.inputs.sharing, result.where, observations.covariates, offset=observations.offset
    )
    if result.family.has_trials:
        inputs = replace(inputs, trials=np.maximum(weights.round(), 1.0))
    elif not result.family.discrete:
        inputs = replace(inputs, weights=weights / observations.sites.precision)
    figures = estimates.at(inputs, result.field.sampler_at(observations.sites))
    if inputs.trials is not None and estimates.kind != "field":
        figures /= inputs.trials[:, None]
    return observations.for_all_rows(figures[observations.kept])


def region_polygons(domain: MeshedDomain, regions: Regions, most_cells: float = np.inf) -> list[Any]:
    """All ranks' regions on rank 0, as polygons or a network's lines. None in 3D, or of a mesh over `most_cells`."""
    import shapely

    if term_dim(domain) > 2:
        return []
    shapes = [shape for share in collected(domain.comm, shapes_of(regions)) or [] for shape in share]
    if domain.comm.bcast(all(isinstance(shape, shapely.Geometry) for shape in shapes)):
        return shapes
    mesh = domain.to_arrays() if domain.num_cells <= most_cells else None
    if mesh is None:
        return []

    def polygon(shape: Any) -> Any:
        if isinstance(shape, CellTags):
            tags = [domain.tag_names[tag][1] if isinstance(tag, str) else tag for tag in shape.tags]
            shape = np.flatnonzero(np.isin(mesh["cell_tags"], tags))
        if isinstance(shape, np.ndarray):
            corners = mesh["nodes"][mesh["cells"][shape]]
            if domain.cell_dim == 1:
                return shapely.line_merge(shapely.multilinestrings(corners))
            return shapely.union_all(
                shapely.polygons(unrolled(corners) if domain.geography.is_globe else corners)
            )
        return shape

    return [polygon(shape) for shape in shapes]
