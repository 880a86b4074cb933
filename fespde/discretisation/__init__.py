"""What every method in space has in common: the contracts, and the data that they hand out."""
