"""Figures of certificates and of repeated trials. They need the `plot` extra."""

from collections.abc import Mapping
from typing import Any

import lightning.pytorch as pl
import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import binomtest

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.monitoring.monitor import Monitor
from lightning_ssrcps.search.thresholds import as_tuple, exact
from lightning_ssrcps.training.base_classes import Callback
from lightning_ssrcps.training.callback import SSRCPSCallback

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. In a clone of the project, run: pip install ".[plot]"'
    ) from error

__all__ = ["LogPlots", "plot_certificate", "plot_monitor", "plot_violations"]

CHOSEN, BASELINE, LIMIT = "#0072b2", "#e69f00", "#555555"
MAX_NAMED = 25  # thresholds. More names would overlap.


def plot_certificate(certificate: Certificate) -> Figure:
    """Estimated risk against the threshold, thresholds and accumulated halts by step, or each threshold.

    Args:
        certificate: one of any task.
    """
    if certificate.task.stepwise:
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        _draw_steps(certificate, *figure.subplots(1, 2))
    else:
        figure = Figure(figsize=(6.4, 4), layout="constrained")
        draw = _draw_each if isinstance(certificate.threshold, tuple) else _draw_risk
        draw(certificate, figure.subplots())
    state = "Certified" if certificate.certified else "Not certified"
    figure.suptitle(
        f"{state}: α = {certificate.alpha:g}, δ = {certificate.delta:g}, "
        f"{certificate.n_labeled:,} labeled, {certificate.n_unlabeled:,} unlabeled",
        fontsize="medium",
    )
    return figure


def plot_violations(risks: Mapping[str, ArrayLike], alpha: float, delta: float) -> Figure:
    """How often each method's true risk exceeded alpha, given its risks over repeated splits.

    Args:
        risks: for each method's name, its true risks [splits].
        alpha: the limit on the risk.
        delta: the share of splits that may exceed it.
    """
    figure = Figure(figsize=(6.4, 1.4 + 0.35 * len(risks)), layout="constrained")
    axes = figure.subplots()
    for row, (name, values) in enumerate(risks.items()):
        violated = np.asarray(values) > alpha
        if violated.ndim != 1 or not len(violated):
            raise ValueError(
                f"The risks of {name!r} must be one number for each split, got shape {violated.shape}."
            )
        rate = violated.mean()
        low, high = binomtest(int(violated.sum()), len(violated)).proportion_ci()
        color = BASELINE if low > delta else CHOSEN
        axes.errorbar(rate, row, xerr=[[rate - low], [high - rate]], fmt="o", color=color, capsize=3)
    axes.axvline(delta, color=LIMIT, linestyle="--", label=f"δ = {delta:g}")
    axes.set_yticks(range(len(risks)), list(risks))
    axes.set(
        xlabel=f"Splits with a true risk above α = {alpha:g}, with 95% intervals",
        ylim=(len(risks) - 0.5, -0.5),
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()
    return figure


def plot_monitor(monitor: Monitor) -> Figure:
    """The evidence that the promise is broken, and the drift of the outputs, over the examples seen.

    Args:
        monitor: one that has seen some examples.
    """
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    history = monitor.history()
    for axes, name, color, line in [(top, "evidence", CHOSEN, "alarm"), (bottom, "drift", BASELINE, "drift")]:
        examples, values = history[name]
        axes.plot(examples, values.clip(max=3), color=color)  # the interest lies around the line
        axes.axhline(1, color=LIMIT, linestyle="--", label=f"{line} is reported")
        axes.set_ylim(-0.1, 3.1)
        if not len(values):
            axes.text(0.5, 0.6, "not watched", transform=axes.transAxes, ha="center", color=LIMIT)
    if monitor.alarm_at is not None:
        top.axvline(
            monitor.alarm_at, color="black", linewidth=0.8, label=f"after {monitor.alarm_at:,} examples"
        )
    top.set_ylabel("Evidence of a\nbroken promise")
    bottom.set(xlabel="Examples seen", ylabel="Distance of outputs,\nover that by chance")
    top.legend(loc="upper left")
    bottom.legend(loc="upper left")
    return figure


class LogPlots(Callback):
    """A second callback, which sends each certificate's figure to the Trainer's logger.

    It is tested with TensorBoard, and written for Weights & Biases, MLflow and Comet too.

    Args:
        callback: the `SSRCPSCallback` whose certificates it plots.
    """

    def __init__(self, callback: SSRCPSCallback) -> None:
        self.callback = callback
        self._last: Certificate | None = None

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        certificate = self.callback.certificate
        if certificate is None or certificate is self._last or not trainer.is_global_zero:
            return
        self._last, tag, step = certificate, f"{self.callback.name}/certificate", trainer.global_step
        figure, logged = plot_certificate(certificate), False
        for logger in trainer.loggers:
            experiment: Any = getattr(logger, "experiment", None)
            if hasattr(logger, "log_image"):
                logger.log_image(tag, [figure], step=step)
            elif hasattr(logger, "run_id") and hasattr(experiment, "log_figure"):
                experiment.log_figure(logger.run_id, figure, f"{tag}-{step}.png")
            elif hasattr(experiment, "log_figure"):
                experiment.log_figure(figure_name=tag, figure=figure, step=step)
            elif hasattr(experiment, "add_figure"):
                experiment.add_figure(tag, figure, global_step=step, close=False)
            else:
                continue
            logged = True
        if not logged:
            warn("None of the Trainer's loggers takes figures. Use TensorBoardLogger, or `plot_certificate`.")

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.on_validation_end(trainer, pl_module)  # a run may have no validation loop


def _draw_risk(certificate: Certificate, axes: Axes) -> None:
    thresholds, risks = (np.array(certificate.trace.get(name, ())) for name in ("thresholds", "risks"))
    axes.plot(thresholds, risks, color="black", linewidth=1.2, label="estimate from the labels")
    axes.axhline(certificate.alpha, color=LIMIT, linestyle="--", label="α")
    points = [(certificate.threshold, certificate.method, CHOSEN, "o")]
    points += [(value, "labels alone", BASELINE, "s") for value in certificate.trace.get("labeled_only", ())]
    for value, name, color, marker in points:
        if len(thresholds) and thresholds[0] <= value <= thresholds[-1]:
            height = np.interp(value, thresholds, risks)
            axes.plot(
                value,
                height,
                marker,
                color=color,
                markersize=8,
                label=f"{name}: {value:.4g}",
                zorder=3 + (marker == "o"),
            )
    # Overconfident models and unbounded scores crowd their thresholds into a corner of an even axis.
    inner = thresholds[(risks > risks.min(initial=np.inf)) & (thresholds > 0)]
    if len(inner) > 1 and inner.min() > 0.99 and inner.max() < 1:
        axes.set_xscale("logit")
    axes.set(xlabel="Threshold", ylabel="Risk")
    axes.legend()


def _draw_steps(certificate: Certificate, left: Axes, right: Axes) -> None:
    curves = [(certificate.threshold, certificate.method, CHOSEN)]
    if "labeled_only" in certificate.trace:
        curves.append((certificate.trace["labeled_only"], "labels alone", BASELINE))
    for values, name, color in curves:
        finite = np.where(np.isfinite(values), values, np.nan)
        left.plot(
            finite, "o-", color=color, label=name + (" (never halts)" if np.isnan(finite).all() else "")
        )
    steps = np.size(certificate.threshold)
    right.plot(certificate.trace.get("halted", [0] * (steps - 1) + [1]), "o-", color=CHOSEN)
    left.set_ylabel("Threshold (no point: never halts)")
    left.legend()
    right.set(ylabel="Examples halted by this step", ylim=(-0.03, 1.03))
    right.yaxis.set_major_formatter(PercentFormatter(1))
    for axes in (left, right):
        axes.set(xlabel="Step", xlim=(-0.5, steps - 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_each(certificate: Certificate, axes: Axes) -> None:
    """The threshold of each group, class or target."""
    task = certificate.task
    values = np.array(certificate.threshold)
    safe = np.array([exact(q) for q in as_tuple(certificate.cutoff)]) == task.safe_threshold
    shown, places = np.where(np.isfinite(values), values, np.nan), np.arange(len(values))
    if len(values) > MAX_NAMED:
        axes.plot(places, shown, ".", color=CHOSEN)
        axes.set(
            xlabel=f"Index ({safe.sum():,} of {len(values):,} have the safe threshold)", ylabel="Threshold"
        )
        return
    axes.plot(shown, places, "o", color=CHOSEN)
    names = zip(task.name_thresholds(certificate.threshold), safe, strict=True)
    axes.set_yticks(places, [f"{name} (safe threshold)" if is_safe else name for name, is_safe in names])
    axes.set(xlabel="Threshold", ylim=(len(values) - 0.5, -0.5))
    if (shown > 0).all() and shown.max() > 100 * shown.min():  # targets on their own scales
        axes.set_xscale("log")
    axes.grid(axis="y", alpha=0.3)
