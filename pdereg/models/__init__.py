"""From the arguments of a model to its result: a regression, a density or principal components."""
