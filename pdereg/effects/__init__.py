"""The penalised terms that a formula adds beside the field, in NumPy and SciPy alone."""
