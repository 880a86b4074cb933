"""Compiling and caching C kernels."""
