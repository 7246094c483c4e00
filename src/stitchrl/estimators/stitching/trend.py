"""One quadratic fit to a whole batch. Local slopes are shrunk towards its slope."""

import numpy as np

from stitchrl.core.arrays import Array

FOLDS = 8
MOST_QUADRATIC_DIM = 20
ROWS_A_TERM = 8
EXACT = 2e-3  # of a standard deviation, which allows for rounded numbers
# The ridge on the linear and on the quadratic terms, simplest first. inf leaves the terms out.
PENALTIES = [(np.inf, np.inf), (3e-2, np.inf), (1e-3, np.inf), (3e-5, np.inf)]
PENALTIES += [(1e-3, 3.0), (1e-3, 0.3), (1e-3, 3e-2), (1e-3, 3e-3), (3e-5, 3e-3)]


def terms_of(points: Array, count: int) -> Array:
    """The first `count` of z_i, then z_i·z_j for i ≤ j."""
    if count <= points.shape[-1]:
        return points[..., :count]
    first, second = np.triu_indices(points.shape[-1])
    return np.concatenate([points, points[..., first] * points[..., second]], axis=-1)


def fit_trend(points: Array, outputs: Array) -> Array:
    """Coefficients (terms, outputs) on standardised points in time order, without the constant.

    Each output gets the simplest fit that is as good as the best on held-out stretches of the log.
    """
    rows, dim = points.shape
    count = dim * (dim + 3) // 2
    count = count if dim <= MOST_QUADRATIC_DIM and rows >= ROWS_A_TERM * count else dim
    if rows < 2 * FOLDS:
        return _solve(*_moments(points, outputs - outputs.mean(axis=0)), np.full(dim, 3e-5))[1:]
    typical = _typical(points, outputs)
    terms, outputs = terms_of(points[typical], count), outputs[typical] - outputs[typical].mean(axis=0)
    folds = list(zip(np.array_split(terms, FOLDS), np.array_split(outputs, FOLDS), strict=True))
    moments = [_moments(*fold) for fold in folds]
    gram, cross = (np.sum(parts, axis=0) for parts in zip(*moments, strict=True))
    fits, errors = [], np.empty((len(PENALTIES), FOLDS, outputs.shape[1]))
    for option, (linear, quadratic) in enumerate(PENALTIES):
        ridge = np.where(np.arange(count) < dim, linear, quadratic)
        fits.append(_solve(gram, cross, ridge)[1:])
        for fold, ((own_terms, own_outputs), (own_gram, own_cross)) in enumerate(zip(folds, moments, strict=True)):
            fit = _solve(gram - own_gram, cross - own_cross, ridge)
            errors[option, fold] = ((own_terms @ fit[1:] + fit[0] - own_outputs) ** 2).mean(axis=0)
    coefficients = np.empty((count, outputs.shape[1]))
    for column, own in enumerate(errors.transpose(2, 0, 1)):
        excess = own - own[own.mean(axis=1).argmin()]
        leeway = excess.std(axis=1, ddof=1) / np.sqrt(FOLDS) + 1e-20 * own[0].mean()
        coefficients[:, column] = fits[int((excess.mean(axis=1) < leeway + 1e-300).argmax())][:, column]
    return coefficients if coefficients[dim:].any() else coefficients[:dim].copy()


def _typical(points: Array, outputs: Array) -> Array:
    """All rows but spikes, such as a sensor's glitch or an angle that wraps, which would tilt every slope."""
    kept = np.ones(len(points), bool)
    for _ in range(2):
        fit = _solve(*_moments(points[kept], outputs[kept]), np.full(points.shape[1], 1e-6))
        misses = np.abs(points @ fit[1:] + fit[0] - outputs)
        usual = np.quantile(misses[:: len(misses) // 5000 + 1], 0.9, axis=0) + 1e-4 * outputs.std(axis=0)
        kept = (misses <= 8 * usual).all(axis=1)
        if kept.all() or kept.mean() < 0.9:
            return np.ones(len(points), bool)
    return kept


def _moments(terms: Array, outputs: Array) -> tuple[Array, Array]:
    design = np.column_stack([np.ones(len(terms)), terms])
    return design.T @ design, design.T @ outputs


def _solve(gram: Array, cross: Array, ridge: Array) -> Array:
    penalty = np.r_[0.0, ridge] * gram[0, 0]
    used, fit = np.isfinite(penalty), np.zeros(cross.shape)
    gram = gram[np.ix_(used, used)]
    inverse = np.linalg.inv(gram + np.diag(penalty[used]))
    # Iterated ridge: exact along directions that the log fills, and still damped along those that it barely touches.
    for _ in range(4):
        fit[used] += inverse @ (cross[used] - gram @ fit[used])
    return fit


def fit_invariants(states: Array) -> Array:
    """Quadratic equations that every standardised state obeys, such as cos² + sin² = 1.

    Each row holds the coefficients of the terms, then the constant. No log says what happens off such a
    surface, so errors there would add up unchecked.
    """
    from scipy.linalg import qr

    rows, dim = states.shape
    count = dim * (dim + 3) // 2
    if dim > MOST_QUADRATIC_DIM or rows < 4 * ROWS_A_TERM * count:
        return np.empty((0, count + 1))
    triangle, order = qr(states - states.mean(axis=0), mode="r", pivoting=True)
    free = np.isin(np.arange(dim), order[np.abs(triangle.diagonal()) > EXACT * np.sqrt(rows)])
    terms, found = terms_of(states, count), []
    # Linear equations first; the quadratic ones leave out the columns that those fix.
    for used in (np.arange(count) < dim, terms_of(free * 1.0, count) > 0):
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(terms[:, used].T))) if used.any() else np.empty((2, 0, 0))
        for vector in vectors.T[np.flatnonzero(values < EXACT**2)]:
            equation = np.zeros(count + 1)
            equation[np.flatnonzero(used)], equation[-1] = vector, -(terms[:, used] @ vector).mean()
            found.append(equation)
    return np.reshape(found, (-1, count + 1))
