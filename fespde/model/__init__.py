"""Equations as frozen data, and the expressions in them."""
