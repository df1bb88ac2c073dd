"""Case files: from TOML to a problem, and from its solution to numbers and fields."""
