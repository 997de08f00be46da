"""Newton's equations where η is not linear in f. All of it is collective.

A regression on the linearised rows solves with B = ΨᵀWΨ + λP. The Hessian is B − C, with C = Σ scoreᵢ·∇²ηᵢ,
which couples all the nodes of a region and is never formed. Conjugate gradients in B's inner product get from
one to the other, at one solve for each step.
"""

from dataclasses import replace

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.stats.regression import LinearFit, Regression

_MOST_STEPS = 40


def with_curvature(regression: Regression, score: Floats, plain: LinearFit, tolerance: float) -> LinearFit:
    """(B − C)⁻¹b from `plain` = B⁻¹b. Where B − C is not positive it stops early, at a direction of descent."""
    smoother = regression.smoother
    setting = regression.setting

    def inner(left: LinearFit, right: LinearFit) -> float:
        at_data = regression.rows.dot(setting.weights * left.fitted[:, 0], right.fitted[:, 0])
        return at_data + float(smoother.prior.penalty(setting, left.fields, right.fields)[0])

    # A difference of two fits has the fitted values of two linearisations.
    fitted = regression.design.columns @ plain.gamma + smoother.observation @ plain.fields.f
    residual = replace(plain, fitted=fitted)
    direction = residual
    solution = residual * 0.0
    size = inner(residual, residual)
    enough = tolerance**2 * size
    for step in range(_MOST_STEPS):
        load = smoother.observation.curvature(score[:, None], direction.fields.f)
        image = direction - regression.respond(load)
        bend = inner(direction, image)
        if not (bend > 0 and np.isfinite(bend)):
            return solution if step else residual
        solution = solution + direction * (size / bend)
        residual = residual - image * (size / bend)
        previous = size
        size = inner(residual, residual)
        if size <= enough:
            break
        direction = residual + direction * (size / previous)
    return solution
