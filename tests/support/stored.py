"""Compares a summary with one that a release has stored."""

from pytest import approx


def leaves(data, path=()):
    """Every value in nested tables and lists, by its path."""
    if not isinstance(data, dict | list):
        return {path: data}
    items = data.items() if isinstance(data, dict) else enumerate(data)
    return {at: leaf for key, value in items for at, leaf in leaves(value, (*path, key)).items()}


def assert_kept(new, old, **tolerance):
    """Every released value is in its place. There may be more."""
    present, released = leaves(new), leaves(old)
    assert {path: present.get(path) for path in released} == approx(released, **tolerance)


def assert_same_keys_and_case(new, old):
    assert old.keys() <= new.keys() and old["memory"].keys() <= new["memory"].keys()
    assert new["format"] == 1
    assert leaves(old["case"]).items() <= leaves(new["case"]).items()
