"""A labeling in progress as one NumPy archive. Reading it runs no code."""

import json
import os
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import torch

from lightning_ssrcps.certificate.origin import Origin
from lightning_ssrcps.certificate.record import FORMAT_VERSION
from lightning_ssrcps.certificate.task_json import decode, encode
from lightning_ssrcps.evidence import Column
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.names import Names


@dataclass
class Saved:
    """All that a labeling follows from. Its state is rebuilt by giving the same answers again.

    Attributes:
        options: `budget`, `alpha`, `delta` and `seed`.
        ids: the number by which the user knows each row of `outputs`.
        rounds: the rows that each round asked for.
        answers: the label of each row that has one, with NaN or -1 where it was skipped.
        names, columns: the index and the columns of outputs that came as a data frame.
        known: the labels of an earlier try. Format 2 has none of these three.
    """

    task: Task
    options: dict[str, Any]
    outputs: Any
    ids: Column
    origin: Origin | None
    rounds: list[Column]
    answers: dict[int, Column]
    names: Names = None
    columns: Names = None
    known: dict[int, Column] | None = None

    def write(self, file: BinaryIO) -> None:
        is_tuple = isinstance(self.outputs, tuple)
        parts = self.outputs if is_tuple else (self.outputs,)
        header = {
            "format_version": FORMAT_VERSION,
            "task": encode(self.task),
            "options": self.options,
            "parts": len(parts) if is_tuple else None,
            "origin": self.origin and self.origin.to_data(),
            "rounds": [rows.tolist() for rows in self.rounds],
        }
        arrays: dict[str, Any] = {f"outputs_{index}": part.numpy() for index, part in enumerate(parts)}
        arrays |= {"rows": self.ids[list(self.answers)], "labels": np.array(list(self.answers.values()))}
        for key, names in (("names", self.names), ("columns", self.columns)):
            if names is not None:
                arrays[key] = names.astype(str)
        if self.known:
            arrays |= {"known_rows": np.array(list(self.known)), "known": np.array(list(self.known.values()))}
        np.savez(file, header=json.dumps(header), ids=self.ids, **arrays)

    @staticmethod
    def read(file: BinaryIO, name: str | os.PathLike[str]) -> "Saved":
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                version = header["format_version"]
                if version <= FORMAT_VERSION:
                    return _read(header, archive)
        except (ValueError, TypeError, KeyError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{name} is damaged, or was not written by `Labeling.save`.") from error
        raise ValueError(
            f"{name} has format {version}, newer than this release's {FORMAT_VERSION}. "
            "Upgrade lightning_ssrcps."
        )


def _read(header: dict[str, Any], archive: Any) -> Saved:
    parts = tuple(torch.from_numpy(archive[f"outputs_{index}"]) for index in range(header["parts"] or 1))
    ids = archive["ids"]
    return Saved(
        decode(header["task"]),
        header["options"],
        parts if header["parts"] else parts[0],
        ids,
        header["origin"] and Origin.from_data(header["origin"]),
        [np.array(rows, dtype=np.int64) for rows in header["rounds"]],
        dict(zip(np.searchsorted(ids, archive["rows"]).tolist(), archive["labels"], strict=True)),
        archive.get("names"),
        archive["columns"].astype(object) if "columns" in archive else None,
        dict(zip(archive["known_rows"].tolist(), archive["known"], strict=True))
        if "known" in archive
        else None,
    )
