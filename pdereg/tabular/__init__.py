"""Fitting and predicting from tables: what `pdereg.formula` is made of."""
