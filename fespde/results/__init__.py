"""`Solution` and the base of all results, with their folders, reports, pictures and exports."""
