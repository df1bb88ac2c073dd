"""Each public class has an example in its docstring, and the example runs."""

import doctest

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import lod_fenicsx as lod

CLASSES = [name for name in lod.__all__ if name[0].isupper()]


@pytest.mark.parametrize("name", CLASSES)
def test_the_example_gives_what_it_shows(name):
    names = {"lod": lod, "np": np, "ufl": ufl, "fem": fem, "mesh": mesh, "MPI": MPI}
    example = doctest.DocTestParser().get_doctest(getattr(lod, name).__doc__, names, name, None, 0)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted and not result.failed
