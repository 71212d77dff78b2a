"""Finite differences, to check exact derivatives against."""

import numpy as np


def central_difference(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.array([(function(point + d) - function(point - d)) / (2 * step) for d in moves]).T


def assert_exact_derivatives(kernel, point):
    at = kernel.at(point)
    weights = np.linspace(-1, 2, len(at.values))
    jacobian, hessian = at.jacobian.toarray(), at.hessian(weights).toarray()
    scale = 1 + np.abs(at.values).max() + np.abs(hessian).max()

    expected = central_difference(lambda x: kernel.at(x).values, point)
    np.testing.assert_allclose(jacobian, expected, atol=1e-6 * scale, rtol=1e-6)
    expected = central_difference(lambda x: weights @ kernel.at(x).jacobian, point)
    np.testing.assert_allclose(hessian, expected, atol=1e-6 * scale, rtol=1e-6)
    np.testing.assert_allclose(at.hessian_times(weights, point), hessian @ point, atol=1e-9 * scale)
    np.testing.assert_allclose(at.times(point), jacobian @ point, atol=1e-9 * scale)
    np.testing.assert_allclose(at.gradient(weights), weights @ jacobian, atol=1e-9 * scale)
    assert not jacobian[kernel.jacobian_pattern.toarray() == 0].any()
    assert not hessian[kernel.hessian_pattern.toarray() == 0].any()
