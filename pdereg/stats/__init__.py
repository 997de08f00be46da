"""Covariates, λ, families, the cascade and inference, all written above the smoother."""
