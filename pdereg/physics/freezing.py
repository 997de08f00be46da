"""Copies of what users pass, so that a fit does not change when they change it later."""

from dataclasses import fields, replace
from typing import Any

import ufl
from dolfinx import fem

from pdereg.base.packing import is_xarray
from pdereg.physics.pde import PDE, Dirichlet, Neumann, Parameter, Robin, Unknown


def frozen(given: Any, with_functions: bool = True) -> Any:
    """A PDE, a term, or a list or a dict of them, with its own arrays; and its own DOLFINx functions and constants."""
    if isinstance(given, PDE | Unknown | Dirichlet | Neumann | Robin):
        parts = {one.name: frozen(getattr(given, one.name), with_functions) for one in fields(given)}
        return replace(given, **parts)
    if type(given) in (list, tuple):
        return type(given)(frozen(item, with_functions) for item in given)
    if type(given) is dict:
        return {key: frozen(item, with_functions) for key, item in given.items()}
    if isinstance(given, ufl.core.expr.Expr):
        return _with_own_values(given) if with_functions else given
    if is_xarray(given):
        return given.copy(deep=True)
    return given.copy() if hasattr(given, "__array__") and hasattr(given, "copy") else given


def _with_own_values(expression: Any) -> Any:
    copies = {function: function.copy() for function in ufl.algorithms.extract_coefficients(expression)}
    for constant in ufl.algorithms.analysis.extract_type(expression, ufl.Constant):
        if isinstance(constant, fem.Constant) and not isinstance(constant, Parameter):
            copies[constant] = fem.Constant(constant.ufl_domain(), constant.value.copy())
    return ufl.replace(expression, copies)
