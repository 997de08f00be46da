"""Spatial regression with PDE regularisation.

Most names are loaded on first use, so that a program which never fits, such as `pdereg --help`, starts sooner.
"""

from pdereg import _runtime  # noqa: F401  (must come first)

# isort: split
import importlib
from typing import TYPE_CHECKING

from pdereg.base.errors import ConvergenceError, FitWarning, InputError
from pdereg.base.progress import echo
from pdereg.base.version import __version__ as __version__

if TYPE_CHECKING:
    from pdereg import datasets
    from pdereg.automatic.autofit import autofit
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

_NAMES_BY_MODULE = {
    "automatic.autofit": ["autofit"],
    "density": ["Density"],
    "domain": ["Domain"],
    "fit": ["Fit"],
    "geometry.meshing.grading": ["size_by_density", "size_by_speed"],
    "geometry.regions": ["Regions"],
    "loading": ["load"],
    "model": ["Model"],
    "physics.known.interpolation": ["Gridded", "Scattered"],
    "physics.known.texture": ["Texture"],
    "physics.pde": ["PDE", "Dirichlet", "Neumann", "Parameter", "Robin", "Unknown"],
    "physics.time": ["Parabolic", "Splines"],
    "principal_components": ["PrincipalComponents"],
    "quantiles": ["Quantiles"],
}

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
    if name in ("datasets", "sklearn"):
        return importlib.import_module(f"pdereg.{name}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"pdereg.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'pdereg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
