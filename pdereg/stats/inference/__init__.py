"""Tests, variances and draws, given λ and the PDE."""
