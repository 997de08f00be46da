"""Random places that stand for all of a domain."""

import numpy as np

from pdereg.base import noise
from pdereg.base.arrays import Booleans, Floats
from pdereg.base.parallel import total
from pdereg.geometry.distribution import cell_numbers, owned_cells
from pdereg.geometry.meshed import MeshedDomain
from pdereg.geometry.simplices import measures


def spread_places(domain: MeshedDomain, count: int, used: Booleans | bool = True) -> tuple[Floats, float]:
    """About `count` uniform points (m, d) in the `used` ones of each rank's cells, and those cells' measure.

    All ranks get all the points, which do not depend on the partition. Collective.
    """
    nodes = domain.mesh.geometry.x[:, : domain.dim]
    cells = owned_cells(domain.mesh)
    numbers = cell_numbers(domain.mesh).astype(np.int64, copy=False)
    sizes = measures(nodes, cells) * used
    measure = total(domain.comm, sizes.sum())
    rounding = noise.uniform(0, "places in a cell", numbers, np.arange(1))[:, 0]
    shares = np.floor(count * sizes / measure + rounding).astype(int)
    holder = np.repeat(np.arange(len(cells)), shares)
    position = np.arange(len(holder)) - (np.cumsum(shares) - shares)[holder]
    keys = numbers[holder] * (count + 1) + position
    weights = -np.log(noise.uniform(0, "place", keys, np.arange(cells.shape[1])))
    weights /= weights.sum(axis=1, keepdims=True)
    points = np.einsum("ij,ijk->ik", weights, nodes[cells[holder]])
    all_keys, all_points = zip(*domain.comm.allgather((keys, points)), strict=True)
    return np.concatenate(all_points)[np.argsort(np.concatenate(all_keys))], measure
