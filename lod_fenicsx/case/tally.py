"""The results of some samples of an ensemble, and their file. See docs/file-formats.md."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from lod_fenicsx.case.digests import first_difference
from lod_fenicsx.case.samples import SampleFields, SampleResult
from lod_fenicsx.errors import InputError, warn
from lod_fenicsx.mesh.topology import CoarseTopology
from lod_fenicsx.runtime.parallel import fail_together
from lod_fenicsx.spaces.records import FileKind, RecordFile

_KIND = FileKind("file of samples", b"LODTALLY", 1)


class Tally:
    """The results of some samples, and the moments of the fields of those that were solved.

    The moments are combined as by Chan, Golub and LeVeque, so a small spread about a large mean
    keeps its digits. The methods that read or write files are collective.

    Args:
        identity: The `ensemble_identity` of the case.

    Attributes:
        results: The results by the numbers of their samples.
        solved: How many of these samples have not failed.
    """

    def __init__(self, topology: CoarseTopology, identity: dict[str, Any]) -> None:
        self._topology, self._identity = topology, identity
        self.results: dict[int, SampleResult] = {}
        self.solved = 0
        # The mean of each field, and the sum of the squared deviations from that mean.
        self._moments: dict[str, np.ndarray] = {}

    def add(self, result: SampleResult, fields: SampleFields) -> None:
        """Add one sample."""
        self.results[result.sample] = result
        if result.failure is None:
            for key, values in fields.items():
                self._combine(key, values, 0.0, 1)
            self.solved += 1

    def add_file(self, path: Path) -> None:
        """Add a file whose samples are all new. A damaged file is refused, and adds nothing."""
        comm, count = self._topology.comm, len(self._topology.owned)
        header, start = _KIND.header(path, comm)
        sizes = [2 * math.prod(shape) for shape in header["fields"].values()]
        file, records = RecordFile(_KIND, path, self._topology), np.empty((count, sum(sizes)))
        offsets = file.offsets(start, np.full(count, sum(sizes)))
        with fail_together(comm):
            for cell, record in enumerate(file.read(offsets)):
                records[cell] = record
        results = [SampleResult(**r | {"values": np.array(r["values"])}) for r in header["samples"]]
        solved = sum(result.failure is None for result in results)
        parts = np.split(records, np.cumsum(sizes, dtype=int), axis=1)
        for (key, shape), part in zip(header["fields"].items(), parts, strict=False):
            mean, squares = part.reshape(count, 2, *shape).swapaxes(0, 1)
            self._combine(key, mean, squares, solved)
        self.results |= {result.sample: result for result in results}
        self.solved += solved

    def resume(self, paths: list[Path], count: int) -> None:
        """Add the samples of this case that earlier runs have saved, each sample once.

        Raises:
            InputError: If there are files but none can be used, or one goes beyond `count` samples.
        """
        found, damage, others = {}, [], []
        for path in paths:
            try:
                header = _KIND.header(path, self._topology.comm)[0]
            except InputError as error:
                damage.append(str(error))
                continue
            if header["digest"] == self._identity["digest"]:
                found[path] = {result["sample"] for result in header["samples"]}
            else:
                key = first_difference(header["case"], self._identity["case"])
                others.append(
                    f"{path.parent} holds an ensemble of another case: "
                    f"{key or 'mesh.curved or the content of an input file'} differs."
                )
        if (needed := 1 + max(map(max, found.values()), default=0)) > count:
            raise InputError(
                f"--resume: sample {needed - 1} is done already, and cannot be taken out of the "
                f"fields. Give --samples {needed} or more, or use -o."
            )
        # A file holds all samples of those that it has taken over, so the largest comes first.
        for path in sorted(found, key=lambda path: -len(found[path])):
            if found[path].isdisjoint(self.results):
                try:
                    self.add_file(path)
                except InputError as error:
                    damage.append(str(error))
        if paths and not self.results:
            raise InputError(f"--resume: {[*damage, *others][0]} Run without --resume, or use -o.")
        for text in damage:
            warn(f"--resume passes over a file. {text}")

    def save(self, path: Path) -> None:
        """Write the file atomically."""
        moments, count = self._moments.values(), len(self._topology.owned)
        header = self._identity | {
            "fields": {key: own.shape[2:] for key, own in self._moments.items()},
            "samples": [asdict(r) | {"values": r.values.tolist()} for r in self.results.values()],
        }
        size = sum(2 * math.prod(own.shape[2:]) for own in moments)
        records = (
            np.concatenate([[], *(own[:, k] for own in moments)], None) for k in range(count)
        )
        file = RecordFile(_KIND, path, self._topology)
        file.write(_KIND.latest, header, np.full(count, size), enumerate(records))

    def fields(self, step: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the means and standard deviations of a step: of u, and on the local fine cells."""
        on_nodes, on_cells = {}, {}
        for key, (mean, squares) in self._moments.items():
            own, is_on_cells, name = key.partition(":")
            if own == str(step):
                std = np.sqrt(squares / (self.solved - 1 or np.nan))
                for kind, values in (("mean", mean), ("std", std)):
                    if is_on_cells:
                        on_cells[f"{kind}:{name}"] = values.reshape(-1, *values.shape[2:])
                    else:
                        on_nodes[kind] = values
        return on_nodes, on_cells

    def _combine(self, key: str, mean: np.ndarray, squares: np.ndarray | float, count: int) -> None:
        if key not in self._moments:
            self._moments[key] = np.zeros((2, *mean.shape))
        moments, share = self._moments[key], count / (self.solved + count)
        change = mean - moments[0]
        moments[0] += share * change
        moments[1] += squares + self.solved * share * change**2
