"""Case files: from TOML as people save it to the arguments of the Python functions."""
