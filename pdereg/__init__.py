"""Spatial regression with PDE regularisation."""

from pdereg import _runtime  # noqa: F401  (must come first)

# isort: split
from pdereg import datasets
from pdereg.automatic.autofit import autofit
from pdereg.base.errors import ConvergenceError, FitWarning, InputError
from pdereg.base.progress import echo
from pdereg.base.version import __version__ as __version__
from pdereg.density import Density
from pdereg.domain import Domain
from pdereg.fit import Fit
from pdereg.geometry.meshing.grading import size_by_density, size_by_speed
from pdereg.geometry.regions import Regions
from pdereg.loading import load
from pdereg.model import Model
from pdereg.physics.known.interpolation import Gridded, Scattered
from pdereg.physics.known.texture import Texture
from pdereg.physics.pde import PDE, Dirichlet, Neumann, Parameter, Robin, Unknown
from pdereg.physics.time import Parabolic, Splines
from pdereg.principal_components import PrincipalComponents
from pdereg.quantiles import Quantiles

__all__ = [
    "PDE",
    "ConvergenceError",
    "Density",
    "Dirichlet",
    "Domain",
    "Fit",
    "FitWarning",
    "Gridded",
    "InputError",
    "Model",
    "Neumann",
    "Parabolic",
    "Parameter",
    "PrincipalComponents",
    "Quantiles",
    "Regions",
    "Robin",
    "Scattered",
    "Splines",
    "Texture",
    "Unknown",
    "autofit",
    "datasets",
    "echo",
    "load",
    "size_by_density",
    "size_by_speed",
]


def __getattr__(name: str) -> object:
    """`pdereg.sklearn` is loaded on first use, since it needs scikit-learn."""
    if name != "sklearn":
        raise AttributeError(f"module 'pdereg' has no attribute {name!r}")
    import importlib

    return importlib.import_module("pdereg.sklearn")
