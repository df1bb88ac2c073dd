"""`lod-fenicsx info`."""

from argparse import Namespace
from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from lod_fenicsx.cli.compilers import form_cache, form_problems
from lod_fenicsx.cli.console import Console
from lod_fenicsx.runtime import diagnostics, stack, transport
from lod_fenicsx.runtime.memory import available_bytes
from lod_fenicsx.runtime.parallel import wait_until
from lod_fenicsx.runtime.petsc_options import factorization_package

# MPI passes long messages in other ways than short messages, and containers break those ways.
_MESSAGE_LENGTHS = (2**3, 2**13, 2**20)
_MESSAGE_SECONDS = 60.0


def info(comm: MPI.Comm, _: Namespace, console: Console) -> None:
    """Describe the stack, and try what a solve needs of it. Collective."""
    found = diagnostics.describe_stack(comm)
    rows = [["component", "version or value"], *map(list, found["versions"].items())]
    rows += [["MPI ranks", found["mpi"]["ranks"]], ["PETSc index bits", found["petsc_index_bits"]]]
    rows += [["BLAS threads", f"{pool['threads']} in {pool['library']}"] for pool in found["blas"]]
    rows += [
        ["direct solver", factorization_package(comm.size) or "none, so multigrid"],
        ["algebraic multigrid", "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "GAMG only"],
        ["memory per rank", f"{available_bytes(comm) / 2**30:.1f} GiB"],
        ["C compiler", stack.c_compiler()[0]],
        ["form cache", form_cache()],
    ]
    # The table comes first, since a broken MPI may crash the process in the exchange.
    console.table(rows)
    if comm.size > 1:
        _pass_messages(comm)
        console.say(f"Messages of up to {8 * max(_MESSAGE_LENGTHS) >> 20} MiB pass between ranks.")
    problems = found["problems"] + form_problems(comm)
    console.say("\n".join(f"problem: {p}" for p in problems) or "No problems found.")


def _pass_messages(comm: MPI.Comm) -> None:
    """Send messages round the ring of ranks. No other check can be trusted if that fails."""
    source, target = (comm.rank - 1) % comm.size, (comm.rank + 1) % comm.size
    for length in _MESSAGE_LENGTHS:
        sent, received = np.arange(length) + comm.rank, np.zeros(length, int)
        try:
            requests = [comm.Irecv(received, source), comm.Isend(sent, target)]
            wait_until(partial(MPI.Request.Testall, requests), _MESSAGE_SECONDS)
            has_arrived = np.array_equal(received, np.arange(length) + source)
        except MPI.Exception:
            has_arrived = False
        if not has_arrived:
            settings = " ".join(map("=".join, transport.BETWEEN_NAMESPACES.items()))
            raise ConnectionError(
                f"MPI could not pass {sent.nbytes} bytes from rank {source} to rank {comm.rank}. "
                f"If each rank runs in a container of its own, set {settings}. Otherwise use an "
                "MPI library that was built for this machine's network."
            )
