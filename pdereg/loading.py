"""Opening what was saved."""

from os import PathLike
from typing import Any

from mpi4py import MPI

from pdereg.density import Density
from pdereg.domain import Domain
from pdereg.fit import Fit
from pdereg.io.saved.kinds import read_saved
from pdereg.models.components import ComponentsEstimate
from pdereg.models.density import DensityEstimate
from pdereg.principal_components import PrincipalComponents
from pdereg.quantiles import Quantiles


def load(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Fit | Any:
    """The `Fit`, `Quantiles`, `Density` or `PrincipalComponents` that `save` wrote, on any number of ranks.

    It does all that it did before. Its first interval, draw or test solves the model once more. A file of
    format version 1 lacks what that needs. Only rank 0 opens the file, and nothing in it is run as code. Collective.
    """
    saved = read_saved(path, comm, Domain)
    if isinstance(saved, DensityEstimate):
        return Density(saved)
    if isinstance(saved, ComponentsEstimate):
        return PrincipalComponents(saved)
    return Quantiles(saved) if isinstance(saved, list) else Fit(saved)
