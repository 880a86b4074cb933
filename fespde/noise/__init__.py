"""Brownian paths and covariance operators."""
