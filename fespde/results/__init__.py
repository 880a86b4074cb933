"""Case files, result directories and exports."""
