"""Linear elements on triangles or tetrahedra in dense algebra, written apart from the package as its oracle."""

import math

import numpy as np
from scipy.spatial import Delaunay


class Mesh:
    """A jittered grid on the unit square, with its matrices."""

    def __init__(self, side, seed=0):
        grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)
        inner = ((grid > 0) & (grid < 1)).all(axis=1, keepdims=True)
        self.nodes = grid + inner * np.random.default_rng(seed).uniform(-0.25, 0.25, grid.shape) / side
        self.triangulation = Delaunay(self.nodes)
        self.cells = self.triangulation.simplices
        self.mass = self.operator(np.zeros((2, 2)), reaction=1.0)

    def operator(self, diffusion=None, transport=(0, 0), reaction=0.0, factors=None):
        """Each cell's share is multiplied by its entry of the `factors`."""
        diffusion = np.eye(2) if diffusion is None else diffusion
        matrix = np.zeros((len(self.nodes),) * 2)
        for cell, factor in zip(
            self.cells, np.ones(len(self.cells)) if factors is None else factors, strict=True
        ):
            corners = np.column_stack([np.ones(3), self.nodes[cell]])
            area, gradients = abs(np.linalg.det(corners)) / math.factorial(2), np.linalg.inv(corners)[1:]
            local = gradients.T @ diffusion @ gradients + np.asarray(transport) @ gradients / 3
            matrix[np.ix_(cell, cell)] += factor * area * (local + reaction * (1 + np.eye(3)) / 12)
        return matrix

    def penalty(self, **terms):
        operator = self.operator(**terms)
        return operator.T @ np.linalg.solve(self.mass, operator)

    def basis(self, points):
        cells = self.triangulation.find_simplex(points)
        maps = self.triangulation.transform[cells]
        first = np.einsum("nij,nj->ni", maps[:, :2], points - maps[:, 2])
        matrix = np.zeros((len(points), len(self.nodes)))
        np.put_along_axis(matrix, self.cells[cells], np.column_stack([first, 1 - first.sum(axis=1)]), axis=1)
        return matrix


class Ridge:
    """The penalised regression on the columns [X, Ψ]."""

    def __init__(self, covariates, basis, penalty, weights=None):
        self.columns, self.q = np.hstack([covariates, basis]), covariates.shape[1]
        self.weights = np.ones(len(basis)) if weights is None else weights
        self.penalty = np.pad(penalty, (self.q, 0))
        self.gram = self.columns.T @ (self.weights[:, None] * self.columns)
        self.bayesian = np.linalg.inv(self.gram + self.penalty)
        self.sampling = self.bayesian @ self.gram @ self.bayesian
        self.solve = self.bayesian @ self.columns.T * self.weights
        self.hat = self.columns @ self.solve

    def reml(self, z, free):
        """With `free` unpenalised directions."""
        values = np.sort(np.linalg.eigvals(self.hat).real)[: len(z) - free]
        return (len(z) - free) * np.log(z @ (self.weights * (z - self.hat @ z))) - np.log(1 - values).sum()
