"""The plainest dense Gaussian process, sharing no code with crugp. Every fast path answers to it.

Functions take an array library `xp`, so that JAX can differentiate them.
"""

import numpy as np
from scipy.special import ndtr

RADIUS = 6371.0  # km


def haversine(first, second, xp=np):
    """Return the great-circle distance in km between points of longitude and latitude."""
    (lon1, lat1), (lon2, lat2) = (xp.moveaxis(xp.radians(p), -1, 0) for p in (first, second))
    h = (
        xp.sin((lat2 - lat1) / 2) ** 2
        + xp.cos(lat1) * xp.cos(lat2) * xp.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * RADIUS * xp.arcsin(xp.sqrt(xp.clip(h, 1e-300, 1)))


def correlation(kernel, arc, beta, xp=np):
    """Return the named kernel at great-circle distances. All but the exponential take the chord."""
    if kernel == "exponential":
        return xp.exp(-beta * arc)
    chord = 2 * RADIUS * xp.sin(arc / (2 * RADIUS))
    if kernel == "squared_exponential":
        return xp.exp(-beta * chord**2)
    if kernel == "matern32":
        return (1 + 3**0.5 * beta * chord) * xp.exp(-(3**0.5) * beta * chord)
    r = 5**0.5 * beta * chord
    return (1 + r + r**2 / 3) * xp.exp(-r)


def covariance(kernel, first, second, tau2, beta, xp=np):
    """Return τ² times the kernel between two sets of points, shaped (first, second)."""
    return tau2 * correlation(kernel, haversine(first[:, None], second[None], xp), beta, xp)


def trend(mean, points):
    """Return the columns that this kind of mean estimates: none, ones, or ones and latitude."""
    columns = {"zero": 0, "sample": 0, "constant": 1, "latitude": 2}[mean]
    return np.column_stack([np.ones(len(points)), points[:, 1]])[:, :columns]


def log_likelihood(matrix, values, design, xp=np, integrated=False):
    """Return the normal log likelihood less its constant, with the trend at its best.

    If `integrated`, the trend is integrated out under a flat prior instead.
    """
    precision = xp.linalg.inv(matrix)
    gram = design.T @ precision @ design
    residual = values - design @ xp.linalg.solve(gram, design.T @ precision @ values)
    value = -(xp.linalg.slogdet(matrix)[1] + residual @ precision @ residual) / 2
    return value - xp.linalg.slogdet(gram)[1] / 2 if integrated else value


def krige(matrix, cross, among_targets, design, target_design):
    """Return universal kriging's weights and its errors' covariance, by the bordered system."""
    size, columns = design.shape
    bordered = np.block([[matrix, design], [design.T, np.zeros((columns, columns))]])
    weights = np.linalg.solve(bordered, np.vstack([cross, target_design.T]))[:size]
    errors = among_targets - weights.T @ cross - cross.T @ weights + weights.T @ matrix @ weights
    return weights, errors


def displace(law, points, size, z):
    """Return true longitudes and latitudes for standard normal `z`.

    `size` is σᵤ in km, or under the `cell` law a cell's side in degrees.
    """
    lon, lat = np.moveaxis(np.radians(points), -1, 0)
    east, north = np.moveaxis(z, -1, 0)
    if law == "latitude_scaled":
        lon = lon + size * east / RADIUS / np.cos(lat)
        lat = lat + size * north / RADIUS
    elif law == "isotropic":
        angle = size * np.hypot(east, north) / RADIUS
        bearing = np.arctan2(east, north)
        height = np.sin(lat) * np.cos(angle) + np.cos(lat) * np.sin(angle) * np.cos(bearing)
        outward = np.cos(lat) * np.cos(angle) - np.sin(lat) * np.sin(angle) * np.cos(bearing)
        lon = lon + np.arctan2(np.sin(bearing) * np.sin(angle), outward)
        lat = np.arcsin(height)
    else:
        half = np.radians(size / 2)
        south = np.sin(lat - half)
        top = np.sin(lat + half)
        lon = lon + half * (2 * ndtr(east) - 1)
        lat = np.arcsin(south + (top - south) * ndtr(north))
    return np.degrees(np.stack([lon, lat], -1))


def simulate(kernel, points, tau2, beta, nugget, rng):
    """Return one draw of readings at the points, with mean zero."""
    matrix = covariance(kernel, points, points, tau2, beta)
    matrix += (nugget + 1e-9 * tau2) * np.eye(len(points))
    return np.linalg.cholesky(matrix) @ rng.standard_normal(len(points))


def scatter(rng, count, box=(-40, 40, 20, 70)):
    """Return points that are uniform in degrees in a box of west, east, south and north."""
    return rng.uniform(box[::2], box[1::2], (count, 2))


def grid(west, east, south, north, step=5.0):
    """Return the centres of a box's cells, as rows of longitude and latitude."""
    axes = np.arange(west + step / 2, east, step), np.arange(south + step / 2, north, step)
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
