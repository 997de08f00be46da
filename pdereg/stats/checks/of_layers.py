"""Whether an isotropic fit on a thin domain has left its layers in the residuals."""

import numpy as np

from pdereg.base.arrays import Floats
from pdereg.base.spelling import spelled
from pdereg.stats.checks.finding import Finding
from pdereg.stats.checks.of_neighbours import matters, neighbour_correlation
from pdereg.stats.problem import State
from pdereg.stats.survey import Survey


def check_layers(state: State, survey: Survey, tensor: Floats) -> Finding:
    """`tensor` is the diffusion under which the domain looks round. The value is in standard errors. Collective."""
    values, vectors = np.linalg.eigh(tensor)
    points = survey.sampled_points
    rounded = (points - points.mean(axis=0)) @ vectors / np.sqrt(values)
    correlation, score = neighbour_correlation(rounded, survey.sample(state.pearson), survey.queried)
    figures = (
        f"residuals that are close in the domain's own proportions have a correlation of {correlation:.2f}"
    )
    if not matters(state, correlation, score):
        return Finding("layers", score, figures)
    warning = (
        f"The domain is {np.sqrt(values[-1] / values[0]):.0f} times as long as it is thin, and the isotropic "
        f"diffusion smooths away what changes across it: {figures}. "
        f"Use {spelled('PDE(diffusion=Unknown())', '--diffusion unknown')}, or give a tensor."
    )
    return Finding("layers", score, figures, warning)
