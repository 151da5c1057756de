"""The paper in plain NumPy, a variable at a time. It shares no code with jaxbox."""

import numpy as np


def delta(x, g, lower, upper, alpha):
    if g < 0:
        return min(alpha, upper - x)
    return min(alpha, x - lower) if g > 0 else 0.0


def deltas(x, g, lower, upper, alpha):
    columns = np.broadcast_arrays(*(np.asarray(a, float) for a in (x, g, lower, upper, alpha)))
    return np.array([delta(*row) for row in zip(*map(np.ravel, columns), strict=True)])


def chi(x, g, lower, upper):
    room = deltas(x, g, lower, upper, 1.0)
    return np.where(room > 0, np.abs(np.ravel(g).astype(float)), 0) * room


def adagrad(sigma=0.01, theta=1.0):
    return lambda chis: np.sqrt(theta * (sigma + np.sum(np.square(chis), axis=0)))


def diminishing(sigma=0.01, nu=0.25):
    return lambda chis: np.maximum(sigma, np.max(chis, axis=0)) * len(chis) ** nu


def linear_step(x, g, lower, upper, radius):
    return -np.sign(g) * deltas(x, g, lower, upper, radius)


def cauchy_step(g, hessian, linear):
    curvature = linear @ hessian @ linear
    return linear * (min(1, abs(g @ linear) / curvature) if curvature > 0 else 1)


def astr1b(gradient, hessian, x, lower, upper, weights, steps):
    path, chis = [x], []
    for _ in range(steps):
        g = gradient(x)
        chis.append(chi(x, g, lower, upper))
        x = x + cauchy_step(
            g, hessian(x), linear_step(x, g, lower, upper, chis[-1] / weights(chis))
        )
        path.append(x)
    return np.array(path)


def bfgs_matrix(pairs):
    s, y = pairs[-1]
    matrix = np.eye(len(s)) * (s @ y) / (s @ s)
    for s, y in pairs:
        image = matrix @ s
        matrix += np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image)
    return matrix
