"""From limits in a config to a plan in monitor units, and back in again."""

import shutil
import subprocess
import tarfile
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import yaml

from tests.toy_run import CONFIG as TOY
from tests.toy_run import summary_of, torchplan, without_figures, write_toy
from torchplan.config import read_config
from torchplan.dose import scenario_doses
from torchplan.engines.bragg import analytic_machine, built_in_machine
from torchplan.errors import InputError
from torchplan.io.dicom import read_ion_plan
from torchplan.pipeline import run_plan
from torchplan.pipeline.export import export_run
from torchplan.pipeline.runs import open_run
from torchplan.planning.planner import Planner

JUDGED = {
    "patient": {"phantom": "water-box"},
    "prescription": {"target": "CTV", "dose_gy": 60, "fractions": 30},
    "engine": {"machine": "clinical"},
    "grid": {"spacing_mm": 5},
    "delivery": {"min_mu": "0.1 MU", "max_mu": 5, "max_layers": 7, "max_seconds": "60 s"},
    "goals": [{"structure": "CTV", "metric": "D95%", "at_least": "70%", "at": "P10"}],
    "expansion": {"order": 2, "level": 2},
    "evaluation": {"samples": 200},
}
PLANNED = JUDGED | {
    "beams": [
        {"gantry": 0, "range_shifter_mm": [0, 40]},
        {"gantry": 90, "range_shifter_mm": [0, 40], "aperture": {"margin_mm": 8}},
    ],
    "spots": {"spacing_mm": 8},
    "objectives": [
        {"structure": "CTV", "type": kind, "dose": 60, "weight": 1}
        for kind in ("underdose", "overdose")
    ],
    "solver": {"samples": 256, "tolerance": 0.05},
}
UNPRUNED = {"delivery": {"min_mu": 0.01}}


def written(folder, config):
    (folder / "case.yaml").write_text(yaml.safe_dump(config))
    return folder / "case.yaml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run that was stopped while it pruned, and resumed; and its export."""
    folder, step = tmp_path_factory.mktemp("delivery"), Planner.step
    config = read_config(written(folder, PLANNED))

    def stopping(planner):
        if planner.now.counters.phase > 2:
            raise KeyboardInterrupt
        return step(planner)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchplan.pipeline.board._draw", lambda *_, **__: None)
        patch.setattr("torchplan.pipeline.solving._LEAST_SECONDS", 0)
        patch.setattr("torchplan.pipeline.solving._SOLVING_PER_WRITING", 0)
        with patch.context() as inner, pytest.raises(KeyboardInterrupt):
            inner.setattr(Planner, "step", stopping)
            run_plan(config, folder / "run")
        run_plan(config, folder / "run", resume=True)
    export_run(folder / "run", folder / "out")
    return folder


@pytest.fixture(scope="module")
def plan(folder):
    return pydicom.dcmread(folder / "out/rtplan.dcm")


@pytest.fixture(scope="module")
def shifted(tmp_path_factory):
    """Another run and its export. With no limit on layers, each shifter is in and out."""
    folder = tmp_path_factory.mktemp("shifted")
    with without_figures():
        run_plan(read_config(written(folder, PLANNED | UNPRUNED)), folder / "run")
    export_run(folder / "run", folder / "out")
    return folder


def evaluated(folder, name, path="out/rtplan.dcm", **sections):
    config = JUDGED | {"plan": {"dicom": str(path)}} | sections
    with without_figures():
        return run_plan(read_config(written(folder, config)), folder / name)


def test_the_file_keeps_the_limits_and_has_the_summarys_figures(folder, plan):
    layers, seconds = [], 0.0
    for beam, given in zip(
        plan.IonBeamSequence, plan.FractionGroupSequence[0].ReferencedBeamSequence, strict=True
    ):
        assert beam.PrimaryDosimeterUnit == "MU"
        points, scale = beam.IonControlPointSequence[::2], beam.FinalCumulativeMetersetWeight
        steps = np.diff([float(point.NominalBeamEnergy) for point in points])
        seconds += np.where(steps > 0, 6, 0.6).sum()
        for point in points:
            layers.append(np.atleast_1d(point.ScanSpotMetersetWeights) * given.BeamMeterset / scale)
            moves = np.diff(np.reshape(point.ScanSpotPositionMap, (-1, 2)), axis=0)
            protons = layers[-1].sum() * analytic_machine().protons_per_mu(point.NominalBeamEnergy)
            seconds += np.linalg.norm(moves, axis=1).sum() / 8000 + protons / 1.25e10
    mu, summary = np.concatenate(layers), summary_of(folder / "run")
    assert len(layers) <= 7 and mu.min() >= 0.1 and mu.max() <= 5
    figures = {"layers": len(layers), "spots": len(mu), "mu": mu.sum(), "seconds": seconds}
    figures |= {"min_mu": mu.min(), "max_mu": mu.max()}
    assert summary["delivery"] == pytest.approx(figures, rel=1e-5)
    assert summary["status"] == "converged" and summary["goals"][0]["passed"]
    assert not [warning for warning in summary["warnings"] if "deliver" in warning]
    page = (folder / "run/report.html").read_text()
    assert "<h2>Delivery</h2>" in page and f">{mu.sum():,.1f}<" in page


def test_the_export_evaluates_alike_with_its_shifters_and_aperture(shifted):
    both, second = pydicom.dcmread(shifted / "out/rtplan.dcm").IonBeamSequence
    settings = [p.get("RangeShifterSettingsSequence") for p in both.IonControlPointSequence]
    assert [own[0].RangeShifterSetting for own in settings if own] == ["OUT", "IN"]
    assert (both.RangeShifterSequence[0].RangeShifterID, second.NumberOfBlocks) == ("RS40", 1)
    again, summary = evaluated(shifted, "again", **UNPRUNED), summary_of(shifted / "run")
    assert again["goals"][0]["value"] == pytest.approx(summary["goals"][0]["value"], abs=0.01)
    assert again["max_dose_gy"] == pytest.approx(summary["max_dose_gy"], abs=0.01)
    assert again["delivery"] == pytest.approx(summary["delivery"], rel=1e-5)
    assert not [warning for warning in again["warnings"] if "deliver" in warning]


def test_each_beam_states_its_dose_at_the_reference_point(folder, plan):
    run = open_run(folder / "run", with_terms=False)
    engine, nominal = run.case.engine, run.case.expansion.model.nominal
    for index, given in enumerate(plan.FractionGroupSequence[0].ReferencedBeamSequence):
        point_mm = np.array([given.BeamDoseSpecificationPoint], float)
        own = scenario_doses(engine, point_mm, nominal, run.weights * (engine.spots.beam == index))
        assert given.BeamDose == pytest.approx(own.item() / 30, abs=0.01)


def test_a_given_plan_is_checked_against_the_limits(folder):
    limits = {"min_mu": 4, "max_layers": 2, "max_seconds": 1}
    course = {"target": "CTV", "dose_gy": 60}  # the fractions are the plan's
    found = evaluated(folder, "strict", delivery=limits, prescription=course)
    assert sum("breaks the limit" in warning for warning in found["warnings"]) == 3
    assert found["delivery"] == pytest.approx(summary_of(folder / "run")["delivery"], rel=1e-5)


def test_a_real_machine_gives_the_protons_per_mu(folder, plan, monkeypatch):
    ours = built_in_machine("clinical")
    real = replace(ours, name="Room 2", calibration=2 * ours.calibration, built_in=False)
    monkeypatch.setattr("torchplan.config.engine.open_machine", lambda *_: real)
    found = evaluated(folder, "real")
    assert found["max_dose_gy"] == pytest.approx(
        2 * summary_of(folder / "run")["max_dose_gy"], 1e-3
    )
    assert any("has 2 times the protons" in warning for warning in found["warnings"])


def test_without_its_private_table_the_plan_needs_a_calibration(folder, tmp_path):
    stripped = pydicom.dcmread(folder / "out/rtplan.dcm")
    stripped.remove_private_tags()
    stripped.save_as(tmp_path / "plan.dcm")
    weights = open_run(folder / "run", with_terms=False).weights
    assert read_ion_plan(folder / "out/rtplan.dcm").weights().sum() == pytest.approx(weights.sum())
    with pytest.raises(InputError, match="give protons_per_mu"):
        read_ion_plan(tmp_path / "plan.dcm").weights()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"BlockType": "SHIELDING"}, "only an aperture is modelled"),
        ({"BlockThickness": 90}, "range shifter comes after its aperture"),
        ({"BlockNumberOfPoints": 4}, "BlockData has"),
    ],
)
def test_a_block_that_is_not_modelled_is_refused(shifted, tmp_path, changes, cause):
    plan = pydicom.dcmread(shifted / "out/rtplan.dcm")
    plan.IonBeamSequence[1].IonBlockSequence[0].update(changes)
    plan.save_as(tmp_path / "plan.dcm")
    with pytest.raises(InputError, match=cause):
        read_ion_plan(tmp_path / "plan.dcm")


def filled(dataset, path=""):
    """The paths of the standard attributes that have a value."""
    for element in (own for own in dataset if not (own.is_empty or own.is_private)):
        yield path + element.keyword
        for one in element.value if element.VR == "SQ" else ():
            yield from filled(one, f"{path}{element.keyword}.")


def test_the_plan_has_every_attribute_that_a_vendor_fills(shifted, test_data):
    ours = set(filled(pydicom.dcmread(shifted / "out/rtplan.dcm")))
    assert set(filled(pydicom.dcmread(test_data / "data/ion-plans/sobp_10x10.dcm"))) <= ours
    with tarfile.open(test_data / "data/head-phantom.tar.xz", "r|xz") as archive:
        member = next(own for own in archive if "/RN." in own.name)
        head = pydicom.dcmread(pydicom.filebase.DicomBytesIO(archive.extractfile(member).read()))
    # That one is an approved verification of another plan, for a patient with a second ID.
    untrue = {"ReviewDate", "ReviewTime", "ReferencedRTPlanSequence", "OtherPatientIDs"}
    assert {path.split(".")[0] for path in set(filled(head)) - ours} == untrue


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")
def test_a_validator_accepts_the_shifters_and_the_blocks(shifted):
    report = subprocess.run(
        ["dciodvfy", shifted / "out/rtplan.dcm"], capture_output=True, text=True
    )
    errors = [line for line in report.stderr.splitlines() if "Error" in line]
    assert "RTIonPlan" in report.stderr
    assert not [line for line in errors if "<ModulatedScanModeType>" not in line]


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("delivery.max_mu=0.11", "even with every spot of the best 7 layers"),
        ("delivery.max_layers=1", "each of the 2 beams needs a layer"),
        ("delivery.max_layers=2.5", "expected a whole number"),
        ("delivery.max_seconds=2 min", "expected a number (seconds)"),
        ("delivery.min_mu=6", "must be below max_mu"),
        ("prescription.fractions=null", "needs prescription.fractions"),
    ],
)
def test_bad_limits_are_refused_before_anything_is_written(tmp_path, override, cause):
    config = written(tmp_path, PLANNED)
    assert cause in torchplan("run", config, "--out", tmp_path / "run", override, status=2).output
    assert not (tmp_path / "run").exists()


def test_an_empty_section_is_none(tmp_path):
    assert read_config(written(tmp_path, PLANNED | {"delivery": {}})).delivery is None


def test_an_outside_engine_takes_no_limits(tmp_path):
    with pytest.raises(InputError, match="needs the built-in engine"):
        read_config(write_toy(tmp_path, TOY + "delivery: {max_layers: 4}"))
