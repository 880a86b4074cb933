"""Quadrature rules on a simplex, against the closed form for a monomial."""

import math

import pytest

from fespde.fem.rules import rule


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_each_rule_has_positive_weights_and_integrates_its_degree(dimension):
    """The mean of the k-th power of a barycentric coordinate is k! d! / (k + d)!."""
    for degree in range(1, 13):
        chosen = rule(dimension, degree)
        assert chosen.weights.min() > 0
        means = chosen.weights @ chosen.barycentric**degree
        assert means == pytest.approx(1 / math.comb(degree + dimension, degree), rel=1e-12)
