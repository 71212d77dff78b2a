"""Finite differences, to check exact derivatives against."""

import numpy as np


def central_difference(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array([(function(point + d) - function(point - d)) / (2 * step) for d in moves]).T
