"""The PETSc options that follow `--`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.runtime.parallel import anywhere

Options = dict[str, str | None]

_PREFIX = "lod_"
# Options for PETSc as a whole or for the fine reference solve.
_UNPREFIXED = ("log_", "options_", "reference_", _PREFIX)
_READ_AT_EXIT = ("log_view", "options_left", "options_view")


def parse_options(words: list[str]) -> Options:
    """Return the options by their full names in PETSc's database."""
    options: Options = {}
    key = None
    for word in words:
        if re.fullmatch(r"--?[A-Za-z]\w*", word):
            name = word.lstrip("-")
            key = name if name.startswith(_UNPREFIXED) else _PREFIX + name
            options[key] = None
        elif key is None or re.match(r"--?[A-Za-z]", word):
            raise InputError(
                f"After --, expected a PETSc option such as -snes_monitor or -snes_max_it 20, "
                f"not {word!r}."
            )
        else:
            options[key], key = word, None
    return options


@contextmanager
def in_database(options: Options) -> Iterator[None]:
    """Keep the options in PETSc's database during a block. PETSc records which are used."""
    from petsc4py import PETSc

    database = PETSc.Options()
    for key, value in options.items():
        database[key] = value
    if "log_view" in options:
        PETSc.Log.begin()
    try:
        yield
    finally:
        for key in options.keys() - set(_READ_AT_EXIT):
            del database[key]


def warn_of_unused(comm: MPI.Comm, options: Options) -> None:
    """Warn of each option that no rank's PETSc has read. Collective."""
    from lod_fenicsx.runtime import petsc_versions

    for key in options:
        if key not in _READ_AT_EXIT and not anywhere(comm, petsc_versions.may_be_used(key)):
            warn(
                f"PETSc did not use the option -{key.removeprefix(_PREFIX)}. It is misspelt, or "
                "belongs to a solver that did not run."
            )
