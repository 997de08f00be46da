"""What the simulation studies share: random fields, the rival methods, replicates and their report."""

import warnings

import numpy as np
import shapely
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.interpolate import CubicSpline
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern

import pdereg

ALONE = MPI.COMM_SELF


def matern(nu):
    """scikit-learn's Matérn correlation as a function of distance, tabulated because Bessel functions are slow."""
    knots = np.concatenate([[0], np.geomspace(1e-6, 40, 2000)])
    table = CubicSpline(knots, Matern(nu=nu)(knots[:, None], np.zeros((1, 1)))[:, 0])
    return lambda distance: table(np.minimum(distance, 40))


def stretch(angle, major, minor):
    """The matrix that takes a field with these correlation lengths to an isotropic one of length 1."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / [major, minor]


def gaussian_field(rng, points, correlation):
    covariance = correlation(cdist(points, points))
    return np.linalg.cholesky(covariance + 1e-6 * np.eye(len(points))) @ rng.normal(size=len(points))


def spaced_points(rng, count, upper, gap, inside=lambda point: True):
    """Uniform points in a rectangle, no two closer than `gap`."""
    points = np.empty((0, 2))
    while len(points) < count:
        point = rng.uniform(0, upper)
        if inside(point) and (np.linalg.norm(points - point, axis=1) >= gap).all():
            points = np.vstack([points, point])
    return points


def lattice(upper, counts):
    axes = [(np.arange(count) + 0.5) * side / count for side, count in zip(upper, counts, strict=True)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def with_margin(side, h):
    """A square with a wide, coarse margin, which keeps the boundary condition away from the data."""

    def size(points):
        return h + 0.3 * np.maximum(np.abs(points - side / 2).max(axis=1) - 0.55 * side, 0)

    return pdereg.Domain.from_polygon(
        shapely.box(*(side * np.array([-0.6, -0.6, 1.6, 1.6]))), h=size, comm=ALONE
    )


def krige(points, z, targets, *, anisotropic, covariates=None, new_covariates=None, nu=2.0):
    """Universal Matérn kriging by maximum likelihood, with a nugget, the true ν, and several starts."""
    trend, new_trend = np.ones((len(points), 1)), np.ones((len(targets), 1))
    if covariates is not None:
        trend, new_trend = np.column_stack([trend, covariates]), np.column_stack([new_trend, new_covariates])
    correlation, size = matern(nu), np.ptp(points, axis=0).max()

    def solve(values):
        length, nugget, (skew, shear) = size * np.exp(values[0]), np.exp(values[1]), [*values[2:], 0, 0][:2]
        ratio = np.exp(np.hypot(skew, shear))
        warp = stretch(np.arctan2(shear, skew) / 2, length * ratio, length / ratio)
        factor = cho_factor(correlation(cdist(points @ warp, points @ warp)) + nugget * np.eye(len(z)))
        whitened = cho_solve(factor, trend)
        beta = np.linalg.solve(trend.T @ whitened, whitened.T @ z)
        weights = cho_solve(factor, z - trend @ beta)
        return (
            len(z) * np.log(weights @ (z - trend @ beta)) + 2 * np.log(np.diag(factor[0])).sum(),
            warp,
            beta,
            weights,
        )

    bounds = [(-5, 3), (-12, 5)] + [(-2.5, 2.5)] * (2 * anisotropic)
    starts = [[np.log(length), -3] + [0.01] * (2 * anisotropic) for length in (0.1, 0.4)]
    best = min(
        (minimize(lambda values: solve(values)[0], start, bounds=bounds) for start in starts),
        key=lambda r: r.fun,
    )
    _, warp, beta, weights = solve(best.x)
    return new_trend @ beta + correlation(cdist(targets @ warp, points @ warp)) @ weights


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def replicate(count, one):
    """Run `one(seed)`, which returns a dict of figures, with the seeds dealt out over the ranks.

    Returns a dict of arrays on every rank. Warnings are counted, since there may be hundreds of fits.
    """
    world = MPI.COMM_WORLD
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdereg.FitWarning)
        mine = {seed: one(seed) for seed in range(world.rank, count, world.size)}
    results = {seed: figures for share in world.allgather(mine) for seed, figures in share.items()}
    kinds = [str(w.message).split(".")[0].split("(")[0] for share in world.allgather(caught) for w in share]
    kinds = [
        "The fit has nearly as many degrees of freedom as rows" if "The fit has" in k else k for k in kinds
    ]
    for kind in sorted(set(kinds)):
        pdereg.echo(f"  {kinds.count(kind)} warning(s): {kind}")
    return {name: np.array([results[seed][name] for seed in range(count)]) for name in results[0]}


def report(title, errors, baseline, path):
    """Print each method's mean RMSE and its ratio to the `baseline`, and draw their box plots."""
    pdereg.echo(f"{title}: RMSE over {len(errors[baseline])} replicates")
    for name, values in errors.items():
        pdereg.echo(f"  {name:<34}{values.mean():8.4f}{values.mean() / errors[baseline].mean():7.2f} ×")
    if MPI.COMM_WORLD.rank == 0:
        figure = Figure(figsize=(7, 1.2 + 0.4 * len(errors)), layout="constrained")
        axes = figure.subplots()
        axes.boxplot(list(errors.values())[::-1], tick_labels=list(errors)[::-1], orientation="horizontal")
        axes.set(title=title, xlabel="RMSE against the true field")
        axes.grid(axis="x", alpha=0.3)
        figure.savefig(path, dpi=130)


def table_of(points, covariates):
    return {"x": points[:, 0], "y": points[:, 1]} | ({} if covariates is None else {"a": covariates})


def compare(points, z, targets, domain, wider, covariates=None, new_covariates=None):
    """The predictions of pdereg's models for an unknown anisotropy and of kriging, and the cascade's fit."""
    unknown = pdereg.PDE(diffusion=pdereg.Unknown())
    matern_like = pdereg.PDE(diffusion=pdereg.Unknown(), reaction=pdereg.Unknown())
    fits = {
        "Laplacian, GCV": pdereg.Model(domain).fit(points, z, covariates, lam="gcv"),
        "Cascade": pdereg.Model(domain, unknown).fit(points, z, covariates, lam="gcv"),
        "REML": pdereg.Model(domain, unknown).fit(points, z, covariates, lam="reml"),
    }
    if wider is not None:
        fit = pdereg.Model(wider, matern_like).fit(points, z, covariates, lam="reml", intercept=True)
        fits["REML, reaction, intercept, margin"] = fit
    predictions = {name: fit.predict(targets, new_covariates) for name, fit in fits.items()}
    # Where the domain has a shape of its own, autofit is told of it.
    options = {"domain": domain} if wider is None else {"comm": ALONE}
    formula = "z ~ 1" if covariates is None else "z ~ a"
    fit = pdereg.autofit(table_of(points, covariates) | {"z": z}, formula, ("x", "y"), **options)
    predictions["autofit"] = fit.predict(table_of(targets, new_covariates))
    for name, anisotropic in (("Isotropic kriging", False), ("Anisotropic kriging", True)):
        predictions[name] = krige(
            points, z, targets, anisotropic=anisotropic, covariates=covariates, new_covariates=new_covariates
        )
    return predictions, fits["Cascade"]


def axis_error(estimate, truth):
    """The angle between two axes, which have no sense."""
    return float(abs((estimate - truth + np.pi / 2) % np.pi - np.pi / 2))
