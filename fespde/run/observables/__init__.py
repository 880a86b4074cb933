"""What is measured of each path: integrals, probes, extremes, time averages and hitting times."""
