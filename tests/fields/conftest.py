from support.cases import in_a_fresh_folder  # noqa: F401
