"""The penalised terms of a model, and their stack in one system."""
