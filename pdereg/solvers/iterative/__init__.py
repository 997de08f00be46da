"""GMRES on the mixed system, and its preconditioners."""
