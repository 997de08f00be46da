"""The diffusion that suits the shape of a thin domain."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.geometry.meshed import MeshedDomain


def aspect_tensor(domain: MeshedDomain) -> Floats | None:
    """The constant K (d, d) with determinant 1 under which a thin domain looks round. Collective.

    It is a multiple of the covariance of a point of the domain, so for a box its eigenvalues go as the squares
    of the sides. None for a surface, and for a domain that is roundish or winds about in a roundish space.
    """
    if domain.dim > domain.cell_dim or not domain.proportions.is_thin:
        return None
    values, vectors = np.linalg.eigh(domain.proportions.spread)
    values = np.maximum(values, np.finfo(float).eps * values[-1])
    root = vectors * np.sqrt(values / np.exp(np.log(values).mean()))
    return root @ root.T
