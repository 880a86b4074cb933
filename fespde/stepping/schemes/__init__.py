"""Time-stepping schemes: one short file each, written against `Operator` alone."""
