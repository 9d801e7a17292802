"""What TensorBoard shows beside the solver's scalars: histograms, figures and hyperparameters."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchplan.atomic import writing
from torchplan.config import Config
from torchplan.config.read import resolved
from torchplan.engines.adapter import as_engine
from torchplan.evaluate import Goal, PlanDose
from torchplan.evaluate.goals import variant_text
from torchplan.planning.case import Case
from torchplan.planning.goal_terms import goal_label
from torchplan.planning.lightning import PlanModule
from torchplan.solver.constants import STAGE_NAMES
from torchplan.uncertainty import Expansion

_SOLVING_PER_LOGGING = 60
_FIRST_GOALS_SECONDS, _FIRST_FIGURES_SECONDS = 15, 30
_DOTS_PER_INCH = 90
_SAMPLES = 2000
_NOT_HYPERPARAMETERS = ("version", "patient", "plan", "engine", "structures", "densities")
"""These sections hold paths and UIDs, which may name the patient, or nothing worth comparing."""


class Board(Logger):
    """Writes TensorBoard's events in any process.

    Lightning's own logger is silent where `SLURM_PROCID` or `RANK` is above 0, as it takes that for
    one of several copies of a training. Here each process has a run of its own.
    """

    name, version = "", ""

    def __init__(self, writer: SummaryWriter) -> None:
        super().__init__()
        self.experiment = writer

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in metrics.items()]
        assert self.experiment.file_writer is not None
        self.experiment.file_writer.add_summary(Summary(value=values), step)  # one event for all

    def log_hyperparams(self, params: Any, step: int = 0) -> None:
        """TensorBoard takes its columns from any one run that lists them, and so none does."""
        _, start, end = hparams(params, {})
        assert self.experiment.file_writer is not None
        for event in (start, end) if params else ():  # the Trainer first logs none
            self.experiment.file_writer.add_summary(event, step)


@contextmanager
def open_board(folder: Path, after_step: int) -> Iterator[Board]:
    """A logger for `folder` that hides what an earlier attempt logged beyond `after_step`."""
    purge_step = after_step + 1 if after_step else None
    with writing(folder), SummaryWriter(str(folder), purge_step=purge_step, flush_secs=5) as writer:
        yield Board(writer)


class Pictures(Callback):
    """Logs delta histograms each round, and goals and figures in a sixtieth of the time each.

    A goal that is a term costs nothing. The others come from a rough expansion, and not in the
    first stage, whose many spots make that slow.
    """

    def __init__(self, case: Case, logger: Board) -> None:
        self._case, self._logger = case, logger
        # An engine that gives only matrices may know no errors but those of the case's expansion.
        any_error = as_engine(case.engine).direct_doses
        self._rough = Expansion(case.expansion.model, 2, 3) if any_error else case.expansion
        self._due: dict[Callable[..., None], float]
        now = time.monotonic()
        self._due = {_log_goals: now + _FIRST_GOALS_SECONDS, _draw: now + _FIRST_FIGURES_SECONDS}

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        assert isinstance(module, PlanModule) and module.round is not None
        step = module.round.iterations
        for name, deltas in module.round.deltas.items():
            values = deltas.detach().cpu().numpy()
            if values.size and np.isfinite(values).all():
                self._logger.experiment.add_histogram(f"delta/{name}", values, step, bins=30)
        if module.planner.done:
            return
        case, terms, others = self._case, module.planner.terms, []
        names = {term.spec.label: name for term, name in zip(terms.terms, terms.names, strict=True)}
        for goal in case.goals:
            if (own := names.get(goal_label(goal))) and goal.metric.unit == "Gy":
                self._logger.experiment.add_scalar(_goal_tag(goal), module.round.metrics[own], step)
            elif module.round.stage != STAGE_NAMES[0]:
                others.append(goal)
        weights = module.planner.weights.detach().cpu()
        logs: list[tuple[Any, Any]] = [(_log_goals, others), (_draw, case)]
        for log, about in logs:
            if about and (before := time.monotonic()) >= self._due[log]:
                dose = PlanDose(case.patient, case.engine, self._rough, weights, _SAMPLES)
                log(self._logger, about, dose, step)
                self._due[log] = before + _SOLVING_PER_LOGGING * (time.monotonic() - before)


def log_pictures(folder: Path, case: Case, dose: PlanDose, step: int) -> None:
    """The final plan's goals and figures, from the dose that its evaluation has computed."""
    with open_board(folder, 0) as logger:
        _log_goals(logger, case.goals, dose, step)
        _draw(logger, case, dose, step, final=True)


def _log_goals(logger: Board, goals: Sequence[Goal], dose: PlanDose, step: int) -> None:
    for goal in goals:
        logger.experiment.add_scalar(_goal_tag(goal), dose.value_of(goal), step)


def _goal_tag(goal: Goal) -> str:
    return f"goal/{_tag(str(goal))}"


def _draw(logger: Board, case: Case, dose: PlanDose, step: int, final: bool = False) -> None:
    """Only the `final` colour bar reaches the highest dose of the whole body, which takes long."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from torchplan.report import dose_figure, nominal_dvh_figure
    from torchplan.report.slices import plane_doses

    named = [goal.structure for goal in case.goals] or [
        term.structure for term in (*case.objectives, *case.constraints) if term.structure
    ]
    doses = {name: dose.nominal(name) for name in (*case.targets, *named)}
    shares = {name: (gy, np.full(len(gy), 1 / len(gy))) for name, gy in doses.items()}
    given = case.patient, dose.nominal_at, case.target, list(doses)
    shown = dose.nominal_at if final else plane_doses(*given)
    figures = {
        "plan/nominal DVH": nominal_dvh_figure(shares, case.prescription_gy),
        "plan/nominal dose": dose_figure(
            case.patient, shown, case.target, case.prescription_gy, list(doses)
        ),
    }
    for tag, figure in figures.items():
        figure.set_dpi(_DOTS_PER_INCH)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())[..., :3]
        logger.experiment.add_image(tag, pixels, step, dataformats="HWC")


def log_result(folder: Path, config: Config, summary: Mapping[str, Any]) -> None:
    """Log the hyperparameters with the final metrics, for comparing runs."""
    settings = {k: v for k, v in resolved(config).items() if k not in _NOT_HYPERPARAMETERS}
    metrics = {key: summary[key] for key in ("objective", "max_violation_gy", "iterations")}
    metrics["goals passed"] = sum(goal["passed"] for goal in summary["goals"])
    metrics["seconds"] = summary["seconds"]["total"]
    metrics["max_dose_gy"] = summary.get("max_dose_gy")
    for goal in summary["goals"]:
        rbe = f" ({_tag(goal['rbe'])})" if "rbe" in goal else variant_text(goal)
        metrics[f"{goal['structure']} {goal['metric']} at {goal['at']}{rbe}"] = goal["value"]
    with open_board(folder, 0) as logger:
        final = {f"final/{name}": value for name, value in metrics.items() if value is not None}
        logger.log_metrics(final, summary["iterations"])
        logger.log_hyperparams(
            {"status": summary["status"], **dict(_flattened(settings, ""))}, summary["iterations"]
        )


def _tag(text: str) -> str:
    """TensorBoard makes a group of whatever stands before a slash."""
    return text.replace("/", ":")


def _flattened(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    """The values under their override paths, without the words that say what an entry is."""
    if isinstance(node, dict | list):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            if key not in ("structure", "type", "metric"):
                yield from _flattened(value, f"{path}.{key}")
    else:
        yield path.removeprefix("."), node
