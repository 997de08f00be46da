"""The families by the names that users give."""

from typing import Any

import numpy as np

from pdereg.base.arrays import as_floats
from pdereg.base.errors import InputError
from pdereg.base.spelling import option
from pdereg.stats.families.amounts import Exponential, Gamma, Gaussian
from pdereg.stats.families.counts import Binomial, NegativeBinomial, Poisson, Quasibinomial
from pdereg.stats.families.family import Family
from pdereg.stats.families.robust import Quantile, Student

_FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (
        Gaussian,
        Binomial,
        Quasibinomial,
        Poisson,
        NegativeBinomial,
        Gamma,
        Exponential,
        Student,
        Quantile,
    )
}


def make_family(name: str, link: str | None = None, alpha: float = 1.0, **parameters: float) -> Family:
    """The family called `name`, with its first link by default."""
    family = _FAMILIES.get(str(name).lower().replace("-", "_").replace(" ", "_"))
    if family is None:
        raise InputError(f"family must be one of {list(_FAMILIES)}, but is {name!r}.")
    if link is not None and link not in family.links:
        raise InputError(
            f"The {family.name} family has the links {list(family.links)}, but link is {link!r}."
        )
    return family(link or family.links[0], alpha, **parameters)


def make_families(name: str, link: str | None, quantile: Any) -> list[Family]:
    """One family, or one for each quantile in a list."""
    family = make_family(name, link)
    if quantile is None:
        return [family]
    if not isinstance(family, Quantile):
        raise InputError(
            f"{option('quantile')} needs {option('family', 'quantile')}, but the family is {name}."
        )
    levels = np.atleast_1d(as_floats(quantile, "quantile"))
    if levels.ndim != 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise InputError(
            f"quantile must lie strictly between 0 and 1, or be a list of such; got {quantile!r}."
        )
    if len(np.unique(levels)) < len(levels):
        raise InputError(f"quantile lists a value twice: {quantile!r}.")
    return [make_family(name, link, quantile=float(level)) for level in levels]
