"""The chosen model, as Python that a user could write."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdereg.results.result import Result

_DEFAULTS = (("family", "gaussian"), ("degree", 1), ("link", None), ("time", None), ("solver", "auto"))


def written_model(result: Result, domains: str, of_model: Mapping[str, Any]) -> str:
    """With the estimates in place of the unknowns, so that `lam=fit.lam` repeats the fit."""
    suffixes = ["", " 2"] if "reaction 2" in result.parameters else [""]
    pdes = [_written_pde(result.parameters, suffix) for suffix in suffixes]
    lines = [f"Model({domains},", *(f"{pde}," for pde in pdes)]
    if len(pdes) > 1:
        lines[1:] = [f"[{pdes[0]},", f" {pdes[1]}],"]
    for name, value in of_model.items():
        if (name, value) not in _DEFAULTS:
            lines.append(f"{name}={'time' if name == 'time' else repr(value)},")
    return "\n      ".join(lines).removesuffix(",") + ")"


def _written_pde(parameters: Mapping[str, Any], suffix: str) -> str:
    names = [name for name in ("diffusion", "reaction", "tension") if name + suffix in parameters]
    return f"PDE({', '.join(f'{name}={_written(parameters[name + suffix])}' for name in names)})"


def _written(value: Any) -> str:
    """Four digits, and more where the small eigenvalues of a tensor hang on them."""
    if np.ndim(value) == 0:
        return f"{value:.4g}"
    scales = np.sqrt(np.diag(value))
    digits = 4 + int(np.log10(np.linalg.cond(value / np.outer(scales, scales))))
    return (
        "[" + ", ".join("[" + ", ".join(f"{entry:.{digits}g}" for entry in row) + "]" for row in value) + "]"
    )
