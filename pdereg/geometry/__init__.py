"""Domains, meshing, and the matrix Ψ of the basis at points and over regions."""
