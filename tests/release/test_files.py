"""The files that a release wrote still open: a `.wbz`, a template, and a model from `train`."""

import json
import subprocess
import sys

import numpy as np
import pytest

import whosebeat as wb
from harness import environment
from whosebeat.matching.stored_templates import load_template

from .releases import FS, LEADS

SCORE_BOTH = """
import json, sys
import numpy as np
import whosebeat as wb
from whosebeat.matching.stored_templates import load_template

ann, bob = (wb.Recording(one, int(sys.argv[3]), sys.argv[4:]) for one in np.load(sys.argv[1]))
template = load_template(open(sys.argv[2], "rb").read())
verdicts = wb.monitor(ann, {"ann": template}, claimed="ann")
print(json.dumps([wb.score([ann, bob], [template])[:, 0].tolist(), [one.status for one in verdicts]]))
"""


def test_wbz_gives_back_the_recording(release):
    original, opened = release.ecg("dan", 0, 30), wb.read(release.folder / "dan.wbz")
    assert (opened.fs, opened.leads, opened.duration_s) == (FS, LEADS, 30)
    assert np.std(opened.samples - original.samples) < 0.15 * np.std(original.samples)


def test_template_knows_its_patient(release):
    template = load_template((release.folder / "ann.template").read_bytes())
    ann, bob = release.ecg("ann", 0, 60), release.ecg("bob", 0, 60)
    assert wb.monitor(ann, {"ann": template}, claimed="ann")[-1].status == "confirmed"
    assert wb.monitor(bob, {"ann": template, "bob": wb.enroll(bob)}, claimed="ann")[-1].status == "mismatch"


def write_model(layout, path):
    """A trained model is 4 MB, so this one has the release's arrays and calibration with random weights."""
    rng, arrays = np.random.default_rng(0), {}
    for name, array in layout.items():
        shape = array["shape"]
        if "values" in array:
            values = np.array(array["values"])
        elif name in ("total", "within"):
            values = np.broadcast_to(np.eye(shape[-1]) * (1 if name == "total" else 0.2), shape)
        elif name == "cohort":
            values = rng.integers(-127, 128, shape)
        elif name == "cohort_step":
            values = np.full(shape, 1 / 127)
        else:
            values = rng.normal(0, shape[0] ** -0.5, shape) * (name != "mean")
        arrays[name] = values.astype(array["dtype"])
    np.savez(path, **arrays)


def test_model_file_is_used_and_a_template_of_another_model_still_serves(release, tmp_path):
    write_model(release.json("model-layout.json"), model := tmp_path / "model.npz")
    recordings = [release.ecg(patient, 0, 60) for patient in ("ann", "bob")]
    np.save(signals := tmp_path / "signals.npy", [rec.samples for rec in recordings])
    template = release.folder / "ann.template"

    command = [sys.executable, "-c", SCORE_BOTH, signals, template, str(FS), *LEADS]
    output = subprocess.check_output(command, env=environment(WHOSEBEAT_MODEL=model))

    (own, other), statuses = json.loads(output)
    assert own > other
    assert len(statuses) == 6
    assert not {"mismatch", "poor_signal"} & set(statuses)
    with_shipped_model = wb.score(recordings, [load_template(template.read_bytes())])[:, 0]
    assert [own, other] != pytest.approx(with_shipped_model.tolist(), abs=0.01)
