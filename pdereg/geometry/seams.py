"""Nodes that lie in one place. Nothing here is collective."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pdereg.base.arrays import Floats, Integers, counted
from pdereg.base.errors import warn
from pdereg.geometry.simplices import MeshArrays, facets_of, fingerprints, place

SEAM_WIDTH = 2e-7  # Of the extent: about what single precision leaves between two copies of a node.


def linked_groups(pairs: Integers, count: int) -> Integers:
    """A label for each of `count` items, the same for those that `pairs` (k, 2) connect."""
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def first_copies(nodes: Floats, distance: float) -> Integers:
    """For each node, the first of those that coincide with it."""
    tree = KDTree(nodes, balanced_tree=False)
    groups = linked_groups(tree.query_pairs(distance, output_type="ndarray"), len(nodes))
    return np.unique(groups, return_index=True)[1][groups]


def warn_of_seams(mesh: MeshArrays) -> None:
    """Warn if cells of a checked mesh lie face to face without sharing their nodes."""
    if mesh.cells.shape[1] == 2:  # lines may pass over each other
        return
    count = len(mesh.nodes)
    firsts = first_copies(mesh.nodes, SEAM_WIDTH * np.ptp(mesh.nodes, axis=0).max())
    has_copy = np.bincount(firsts, minlength=count)[firsts] > 1
    facets = facets_of(mesh.cells[has_copy[mesh.cells].any(axis=1)]).reshape(-1, mesh.cells.shape[1] - 1)
    facets = facets[has_copy[facets].any(axis=1)]
    _, rows, uses = np.unique(fingerprints(facets, count), return_index=True, return_counts=True)
    outer = firsts[facets[rows[uses == 1]]]
    outer = outer[np.diff(np.sort(outer, axis=1), axis=1).all(axis=1)]  # Tiny facets are no seam.
    _, rows, uses = np.unique(fingerprints(outer, count), return_index=True, return_counts=True)
    if len(seam := outer[rows[uses > 1]]):
        warn(
            f"The mesh has an unmerged seam: along {counted(len(seam), 'facet')}, the first near "
            f"{place(mesh.nodes[seam[0]].mean(axis=0))}, cells touch but have separate nodes. It acts as a "
            "barrier, which the field may jump across. Unless that is meant, merge the nodes that coincide."
        )
