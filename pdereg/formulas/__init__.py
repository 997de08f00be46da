"""Formulas, and fitting and predicting from tables."""
