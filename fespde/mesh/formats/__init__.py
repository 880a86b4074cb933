"""The readers of mesh files, one module for each family of formats.

A reader returns the `Contents` of a file. On a damaged file it may raise any exception, which
mesh/files.py puts into words.
"""
