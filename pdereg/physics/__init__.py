"""PDE terms, unknowns, boundary conditions and time bases, as UFL forms."""
