"""What the callback logs."""

from typing import Any

import lightning.pytorch as pl
import numpy as np

from lightning_ssrcps.calibration.summaries import summarize
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.inference.layouts import Keys
from lightning_ssrcps.inference.lightning_internals import datamodule_in_use
from lightning_ssrcps.inference.model_outputs import unsqueezed, with_padding_marked
from lightning_ssrcps.inference.pipeline import Caller, Pipeline
from lightning_ssrcps.reading.loaders import flatten, open_source
from lightning_ssrcps.reading.read_pass import collect
from lightning_ssrcps.reading.records import Loaded
from lightning_ssrcps.tasks.outputs.arrays import as_tensor
from lightning_ssrcps.training.passes import shows_progress, side_pass


def certificate_metrics(certificate: Certificate) -> dict[str, float]:
    threshold = certificate.threshold
    values: dict[str, float] = {
        "certified": certificate.certified,
        "n_labeled": certificate.n_labeled,
        "n_unlabeled": certificate.n_unlabeled,
        "unlabeled_worth": certificate.unlabeled_worth or 0.0,  # some loggers need the same keys each time
    }
    if isinstance(threshold, tuple):
        values |= {f"threshold_{index}": value for index, value in enumerate(threshold)}
    else:
        values["threshold"] = threshold
    return {name: float(value) for name, value in values.items()}


def rule_metrics(trainer: pl.Trainer, certificate: Certificate, keys: Keys) -> dict[str, float]:
    """The rule's risk and cost on each test loader."""
    task = certificate.task
    threshold: Any = certificate.cutoff

    layout = certificate.route.layout if certificate.route else None
    caller = Caller(trainer.lightning_module, keys, layout)
    pipeline = Pipeline(
        caller, datamodule_in_use(trainer), str(trainer.precision), trainer.strategy.root_device
    )

    def measure(loaded: Loaded) -> Table:
        batch = pipeline.prepare(loaded.batch, loaded.loader_index)
        outputs, labels, _ = pipeline.run(batch, labeled=True)
        if certificate.route is not None:
            outputs = unsqueezed(outputs, certificate.route.form, batch)
        outputs = with_padding_marked(task, pipeline.model, batch, outputs)
        parsed = task.outputs.parse(outputs)
        columns = {"cost": Table(task.measure(parsed, threshold))}
        if task.loss_kind.sketched and parsed.ndim > 2 and labels is not None:
            # A summary would round up the misses of a large mask.
            return Table(
                {**columns, "losses": task.example_losses(parsed, as_tensor(labels, "labels"), threshold)}
            )
        return Table({**summarize(task, None, outputs, labels).columns, **columns})

    loaders = flatten(trainer.test_dataloaders)
    metrics: dict[str, float] = {}
    limit = trainer.limit_test_batches if isinstance(trainer.limit_test_batches, int) else None
    with side_pass(trainer):
        for index, loader in enumerate(loaders):
            table = collect(
                [open_source(loader, "test", limit)], measure, "test", shows_progress(trainer), limit, index
            )
            values = {name: float(np.mean(column)) for name, column in table.part("cost").columns.items()}
            if len(true := table.part("true")):
                values["risk"] = task.risk(true, threshold)
            elif "losses" in table:
                values["risk"] = float(np.ma.masked_invalid(table["losses"]).mean(axis=0).filled(0).max())
            suffix = f"/dataloader_idx_{index}" if len(loaders) > 1 else ""
            metrics |= {f"test_{name}{suffix}": value for name, value in values.items()}
    return metrics
