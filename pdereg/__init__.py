"""Spatial regression with PDE regularisation."""

from pdereg import _runtime  # noqa: F401  (must come first)
from pdereg.errors import ConvergenceError, FitWarning, InputError

__all__ = ["ConvergenceError", "FitWarning", "InputError"]
