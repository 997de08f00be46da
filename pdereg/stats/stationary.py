"""The field with the spectrum 1/((k² + c)(k² + c + τ)), in one to three dimensions. Not collective.

Its covariance is (Gₐ − G_b)/τ, for the Green's functions of −Δ + a² and −Δ + b² with a² = c and b² = c + τ.
Those are exp(−ar)/2a on a line, K₀(ar)/2π in a plane and exp(−ar)/4πr in space.
"""

import numpy as np
import scipy
from scipy.special import exprel, k0, k1

_AT_RANGE = np.sqrt(8) * k1(np.sqrt(8))  # 0.14: the correlation at √(8/c) in a plane without tension
_LEAST_TENSION = 1e-7  # of c; below it the difference of two Bessel functions is mostly rounding


def stationary_variance(dimension: int, reaction: float, tension: float) -> float:
    slow, fast = np.sqrt(reaction), np.sqrt(reaction + tension)
    if dimension == 1:
        return float(1 / (2 * slow * fast * (slow + fast)))
    if dimension == 3:
        return float(1 / (4 * np.pi * (slow + fast)))
    ratio = tension / reaction
    return float((np.log1p(ratio) / ratio if ratio else 1.0) / (4 * np.pi * reaction))


def stationary_range(dimension: int, reaction: float, tension: float) -> float:
    """The distance at which the correlation falls to 0.14."""
    ratio = tension / reaction
    faster = np.sqrt(1 + ratio)

    def excess(log_distance: float) -> float:
        distance = np.exp(log_distance)  # in units of 1/√c
        if dimension == 1:
            correlation = np.exp(-distance) * (1 + distance * exprel((1 - faster) * distance))
        elif dimension == 3:
            correlation = np.exp(-distance) * exprel((1 - faster) * distance)
        elif ratio < _LEAST_TENSION:
            correlation = distance * k1(distance)
        else:
            correlation = 2 * (k0(distance) - k0(faster * distance)) / np.log1p(ratio)
        return correlation - _AT_RANGE

    return float(np.exp(scipy.optimize.brentq(excess, -np.log(10 * faster), np.log(4.0))) / np.sqrt(reaction))
