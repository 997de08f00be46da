"""The priors that the default adds to REML, as minus their logarithms. Nothing here is collective.

Alone, the likelihood of a few dozen rows often peaks where there is no field, or no noise, or at the bound of an
anisotropy. Such a fit predicts badly and is too sure of itself. These priors weigh about as much as a few rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.smoother import Tunable

_NOISY_ROWS = 4.0
_MOST_NOISY = 0.15  # of the rows; beyond it, a dozen would show no field at all
_WITH_A_RANGE = 2.0
_LEAST_COMPLEXITY = 1e-7  # rounding leaves about so much
_BOUND_IN_DEVIATIONS = 4.0


def complexity_prior(
    complexity: Any, rows: int, events: float = np.inf, tunables: Sequence[Tunable] = ()
) -> tuple[Any, Any, Any]:
    """A gamma prior on T = −Σ log(1 − σ), with its first two derivatives.

    T is 0 for a flat field, about twice the degrees of freedom for a smooth one, and infinite without noise. It does
    not depend on the units, or on how λ and θ are written. An unknown range is one more way to pass noise off as a
    field, so with any size among the `tunables` the prior leans further towards noise. Where `events` are fewer than
    the rows, they count in their place.
    """
    complexity = np.maximum(complexity, _LEAST_COMPLEXITY)
    lean = _WITH_A_RANGE if any(one.role == "size" for one in tunables) else 1.0
    rate, shape = (
        lean * max(min(_NOISY_ROWS / rows, _MOST_NOISY), _NOISY_ROWS / max(events, 1.0)) / 2,
        1 / lean,
    )
    return (
        rate * complexity - shape * np.log(complexity),
        rate - shape / complexity,
        shape / complexity**2,
    )


def shape_precisions(tunables: Sequence[Tunable]) -> Floats:
    """For each entry, that of a normal prior about 0 if it is a shape's. Its median for K is a ratio of about 4."""
    parts = [
        (_BOUND_IN_DEVIATIONS / one.upper) ** 2 if one.role == "shape" else np.zeros(len(one.start))
        for one in tunables
    ]
    return np.concatenate([np.zeros(0), *parts])
