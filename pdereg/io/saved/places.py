"""The meshes, the regions and the coordinate systems of a saved fit, on their way into the file and out of it."""

import hashlib
from itertools import combinations
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from mpi4py import MPI

from pdereg.base.communicators import lasting
from pdereg.base.parallel import anywhere
from pdereg.base.systems import as_crs
from pdereg.geometry.checks import checked_snap, checked_tag_names
from pdereg.geometry.distribution import scatter_mesh
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.region_integrals import CellTags
from pdereg.geometry.regions import Regions, shapes_of
from pdereg.geometry.simplices import MeshArrays, fingerprints, measures
from pdereg.io.saved.entries import saved_array

_LONGEST_SYSTEM = 100_000  # characters

_restored: WeakValueDictionary[Any, Any] = WeakValueDictionary()


def describe_mesh(domain: MeshedDomain) -> dict[str, Any] | None:
    """On rank 0. Collective."""
    arrays = domain.to_arrays()
    return None if arrays is None else arrays | {"crs": describe_crs(domain.crs)}


def describe_crs(crs: Any) -> str | None:
    return None if crs is None else str(crs.to_wkt())


def checked_crs(saved: Any) -> Any:
    if saved is None:
        return None
    import pyproj

    if len(saved) > _LONGEST_SYSTEM:
        raise ValueError("a coordinate system is too long")
    return as_crs(pyproj.CRS.from_wkt(saved))


def restored_domain[D: MeshedDomain](comm: MPI.Comm, mesh: MeshArrays | None, crs: Any, kind: type[D]) -> D:
    """From rank 0's arguments. Fits on one mesh share a domain, to spare MPI's communicators. Collective."""
    digest, tag_names, snap = comm.bcast(mesh and (_digest(mesh, crs), mesh.tag_names, mesh.snap))
    key = (digest, kind, id(lasting(comm)))
    domain = _restored.get(key)
    if anywhere(comm, domain is None):
        domain = _restored[key] = kind(*scatter_mesh(comm, mesh), tag_names=tag_names, crs=crs, snap=snap)
    return domain  # type: ignore[return-value]


def _digest(mesh: MeshArrays, crs: Any) -> str:
    digest = hashlib.sha256()
    for part in (*vars(mesh).values(), describe_crs(crs)):
        if isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part).tobytes())
            part = (part.shape, part.dtype)
        digest.update(repr(part).encode(errors="replace"))
    return digest.hexdigest()


def checked_saved_mesh(saved: dict[str, Any]) -> MeshArrays:
    """The mesh as it was. `Domain.from_arrays` would tidy it, and turn a level surface into a plane."""
    count, dim = saved["nodes"].shape
    cells, corners = saved["cells"].shape
    mesh = MeshArrays(
        saved_array(saved, "nodes", "f", count, dim).astype(np.float64),
        saved_array(saved, "cells", "iu", cells, corners).astype(np.int64),
        tag_names=checked_tag_names(saved["tag_names"]),
    )
    if (
        (dim, corners) not in ((2, 2), (3, 2), (2, 3), (3, 3), (3, 4))
        or not cells
        or not np.isfinite(mesh.nodes).all()
    ):
        raise ValueError("the mesh is not of segments, triangles or tetrahedra")
    mesh.snap = checked_snap(saved.get("snap"), dim, corners - 1)
    if saved["cell_tags"] is not None:
        mesh.cell_tags = saved_array(saved, "cell_tags", "i", cells)
    if saved["facets"] is not None:
        mesh.facets = saved_array(saved, "facets", "iu", len(saved["facets"]), corners - 1)
        mesh.facet_tags = saved_array(saved, "facet_tags", "i", len(saved["facets"]))
    for simplices in (mesh.cells, mesh.facets):
        if simplices is not None and ((simplices < 0) | (simplices >= count)).any():
            raise ValueError("the mesh refers to nodes that it lacks")
    # DOLFINx trusts its input: a cell with a node twice corrupts its memory.
    if any((one == other).any() for one, other in combinations(mesh.cells.T, 2)):
        raise ValueError("a cell has a node twice")
    if not np.diff(np.sort(fingerprints(mesh.cells, count))).all():
        raise ValueError("a cell comes twice")
    if not np.bincount(mesh.cells.ravel(), minlength=count).all():
        raise ValueError("the mesh has nodes that no cell uses")
    if not (measures(mesh.nodes, mesh.cells) > 0).all():
        raise ValueError("a cell has no size")
    return mesh


def checked_regions(saved: dict[str, Any], count: int) -> Regions:
    import shapely

    def shape(entry: dict[str, Any]) -> Any:
        if "tags" in entry:
            return CellTags(tuple(entry["tags"]))
        return entry["cells"] if "cells" in entry else shapely.from_wkb(entry["wkb"])

    if len(saved["shapes"]) != count:
        raise ValueError("the regions do not match the rows")
    return Regions([shape(entry) for entry in saved["shapes"]], saved["kind"], saved["names"])


def joined_rows(shares: list[Any]) -> Any:
    """The ranks' arrays as one, or their regions as plain data."""
    if not isinstance(shares[0], Regions):
        return None if shares[0] is None else np.concatenate(shares)
    return {
        "kind": shares[0].kind,
        "names": [name for share in shares for name in share.names],
        "shapes": [_shape(shape) for share in shares for shape in shapes_of(share)],
    }


def _shape(shape: Any) -> dict[str, Any]:
    if isinstance(shape, CellTags):
        return {"tags": shape.tags}
    return {"cells": shape.tolist()} if isinstance(shape, np.ndarray) else {"wkb": shape.wkb_hex}
