"""The user's form: what is derived from it, and how it is evaluated cell by cell."""
