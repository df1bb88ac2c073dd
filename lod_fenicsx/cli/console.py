"""What the user sees: bars on a terminal, plain lines in a log, and tables."""

import logging
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from lod_fenicsx.errors import printable

# In a log, a task reports its progress this often.
_LOG_SECONDS = 10.0
# The width of tables where the output is no terminal.
_LOG_WIDTH = 140
# The spaces between the columns of a table.
_GAP = 2


class Console:
    """The command's output, which only rank 0 prints.

    Attributes:
        warnings: The distinct warnings so far.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._prints = comm.rank == 0
        self._is_terminal = self._prints and _is_terminal()
        self._bars: Any = None
        self._last_line = time.monotonic()
        self.warnings: list[str] = []

    def say(self, text: str) -> None:
        """Print a line."""
        self.close()
        if self._prints:
            try:
                print("\n".join(map(printable, text.split("\n"))), flush=True)
            except BrokenPipeError:
                # The program that reads our output has ended, as `head` does. The run must still
                # finish and save its results.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            self._last_line = time.monotonic()

    def note(self, text: str) -> None:
        """Print an indented line."""
        self.say(f"  {printable(text)}")

    def advance(self, task: str, done: int, total: int) -> None:
        """Show a task's progress: as a bar on a terminal, and as an occasional line in a log."""
        if not self._is_terminal:
            if time.monotonic() - self._last_line > _LOG_SECONDS:
                self.say(f"  {task}: {100 * done // total}%")
            return
        if self._bars is None:
            from rich import console, progress

            self._bars = progress.Progress(
                console=console.Console(force_terminal=True), transient=True
            )
            self._bars.add_task(task)
            self._bars.start()
            # Rich hides the cursor, and a run that is killed could not show it again.
            self._bars.console.show_cursor(True)
        self._bars.update(self._bars.task_ids[0], description=task, completed=done, total=total)
        if done == total:
            self.close()

    def warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Print a warning unless it is a repeat. This can replace `warnings.showwarning`."""
        if str(message) not in self.warnings:
            self.warnings.append(str(message))
            self.close()
            if self._prints:
                print(f"warning: {printable(message)}", file=sys.stderr, flush=True)

    def table(self, rows: list[list[Any]]) -> None:
        """Print a table whose first row is its header.

        A table that is too wide is printed in parts, each with the first column.
        """
        if self._prints:
            columns = [[_text(value) for value in column] for column in zip(*rows, strict=True)]
            self.say("\n" + "\n\n".join(_table_parts(columns)) + "\n")

    def close(self) -> None:
        """Take the bar off the screen."""
        bars, self._bars = self._bars, None
        if bars is not None:
            bars.stop()


class ConsoleHandler(logging.Handler):
    """Shows the package's log on a console."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: Any) -> None:
        if record.name.endswith(".progress"):
            self._console.advance(*record.args)
        else:
            self._console.note(record.getMessage())


def _table_parts(columns: list[list[str]]) -> Iterator[str]:
    """Lay out the columns in as few tables as fit the terminal. No cell is wrapped or cut."""
    from rich.cells import cell_len
    from rich.console import Console as Renderer
    from rich.segment import Segment, Segments
    from rich.table import Column, Table

    room = shutil.get_terminal_size((_LOG_WIDTH, 0)).columns
    widths = [max(map(cell_len, column)) for column in columns]
    parts = [[0]]
    for k in range(1, len(widths)):
        if len(parts[-1]) > 1 and sum(widths[j] + _GAP for j in parts[-1]) + widths[k] > room:
            parts.append([0])
        parts[-1].append(k)
    # On a dumb terminal, rich takes a given width only together with a height.
    renderer = Renderer(width=sum(widths) + _GAP * len(widths), height=1)
    for part in parts:
        grid = Table.grid(*(Column(width=widths[k]) for k in part), padding=(0, _GAP, 0, 0))
        # Rich reads no markup in segments, and lays out a whole column of them quickly.
        texts = ([columns[k][0], "-" * widths[k], *columns[k][1:]] for k in part)
        grid.add_row(*(Segments(map(Segment, column), new_lines=True) for column in texts))
        lines = renderer.render_lines(grid)
        yield "\n".join("".join(segment.text for segment in line).rstrip() for line in lines)


def _text(value: Any) -> str:
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else printable(value)


def _is_terminal() -> bool:
    """Whether the output ends on a screen. Under a launcher, the launcher's output decides."""
    if os.environ.get("TERM") == "dumb":
        return False
    # Open MPI gives each rank a terminal, even if the job writes to a log. MPICH gives it a pipe.
    under_open_mpi = "OMPI_COMM_WORLD_RANK" in os.environ
    if sys.stdout.isatty() and not under_open_mpi:
        return True
    with suppress(OSError, ValueError, IndexError):
        process = Path(f"/proc/{os.getppid()}")
        if sys.stdout.isatty():
            # A script between the launcher and this rank has the rank's terminal too.
            while _output(process) == _output(Path("/proc/self")):
                process = _parent(process)
        elif (process / "comm").read_text().startswith("hydra_pmi_proxy"):
            process = _parent(process)
        else:
            return False
        return _output(process).startswith(("/dev/pts/", "/dev/tty"))
    return False


def _output(process: Path) -> str:
    return os.readlink(process / "fd" / "1")


def _parent(process: Path) -> Path:
    return process.with_name((process / "stat").read_text().rpartition(")")[2].split()[1])
