"""Long recordings in which the patient's own heart changes: `emergency`, `later` and `anywhere`."""

from collections.abc import Sequence

import numpy as np

from whosebeat.evaluation import datasets, metrics
from whosebeat.evaluation.folds import Study
from whosebeat.evaluation.reports import Report
from whosebeat.evaluation.wards import scenes
from whosebeat.evaluation.wards.scenes import Patient, leads_off, play
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.templates import enroll
from whosebeat.matching.verdicts import Verdict
from whosebeat.recording import Recording
from whosebeat.signal.windows import WINDOW_S

_EMERGENCIES = ("(VT", "(VF", "(VFIB", "(VFL", "(ASYS")
_OFF_BEFORE_S = 20.0
_RUNS, _RUN_S = 1980, 600.0


def evaluate_emergency(study: Study, visits: Sequence[datasets.Visit] | None = None) -> Report:
    patients, interrupted = [], {}
    for visit in study.track(visits or datasets.vfdb(study.data), "Reading records"):
        rec = visit.read_all()
        patients.append(Patient.of(visit.person, rec))
        interrupted[visit.person] = scenes.features_of(_off_before_emergencies(visit, rec))
    variants = {"whole": {one.person: one.windows for one in patients}, "leads off before": interrupted}
    figures = [
        figure
        for setting, enrolled in scenes.SETTINGS.items()
        for variant, beds in variants.items()
        for figure in scenes.quiet_figures(
            f"{setting}, {variant}", list(play(beds, scenes.gallery_of(patients, enrolled)).items())
        )
    ]
    return Report(
        "emergency",
        f"{len(patients)} records of vfdb as one ward; again with the leads off for {_OFF_BEFORE_S:.0f} s "
        "before each onset of ventricular tachycardia, flutter, fibrillation or asystole. The models were "
        "fitted on none of them.",
        figures,
    )


def _off_before_emergencies(visit: datasets.Visit, rec: Recording) -> Recording:
    import wfdb

    notes, samples = wfdb.rdann(str(visit.path.absolute()), "atr"), rec.samples.copy()
    for onset, note in zip(notes.sample, notes.aux_note, strict=True):
        if note.rstrip("\0") in _EMERGENCIES:
            samples[:, max(0, onset - round(_OFF_BEFORE_S * rec.fs)) : onset] = np.nan
    return Recording(samples, rec.fs, rec.leads)


def evaluate_later(study: Study, visits: Sequence[datasets.Visit] | None = None) -> Report:
    records = [
        Patient.of(v.person, v.read_all())
        for v in study.track(visits or datasets.afpdb(study.data), "Reading")
    ]
    firsts, seconds, gap = records[::2], records[1::2], leads_off(60)
    weights, figures = study.placement_weights(without={"afpdb"}), []
    for setting, enrolled in scenes.SETTINGS.items():
        gallery = scenes.gallery_of(firsts, enrolled, weights)
        own, moved_on = (
            play({a.person: a.windows + gap + b.windows for a, b in zip(firsts, later, strict=True)}, gallery)
            for later in (seconds, seconds[1:] + seconds[:1])
        )
        figures += scenes.quiet_figures(setting, list(own.items()))
        hits = [
            scenes.is_caught(moved_on[one.person], len(one.windows + gap) * WINDOW_S, 60) for one in firsts
        ]
        figures.append(
            metrics.rate(setting, "another bed's patient caught within 60 s", list(moved_on), hits)
        )
    return Report(
        "later",
        f"{len(firsts)} people of afpdb as one ward: half an hour, the leads off for a minute, then another "
        "half hour of the same day; and again with the next bed's. The models were fitted on none of them.",
        figures,
    )


def evaluate_anywhere(
    study: Study, visits: Sequence[datasets.Visit] | None = None, runs: int = _RUNS
) -> Report:
    visits = visits or [one for one in datasets.holter(study.data, "mitdb") if one.path.name != "202"]
    records = [(visit.person, visit.read()) for visit in study.track(visits, "Reading records")]
    gallery = Gallery({person: enroll(rec.slice(0, 60)) for person, rec in records})
    gallery.placement_weights = study.placement_weights(without={"mitdb"})
    rng = np.random.default_rng(0)
    played: dict[str, list[tuple[str, list[Verdict]]]] = {"on a ward": [], "each bed alone": []}
    for first in study.track(range(0, runs, len(records)), "Following wards"):
        beds = {}
        for person, rec in records[: runs - first]:
            start_s = rng.uniform(60, rec.duration_s - _RUN_S)
            beds[person] = scenes.features_of(rec.slice(start_s, start_s + _RUN_S))
        played["on a ward"] += play(beds, gallery).items()
        played["each bed alone"] += [(name, play({name: own}, gallery)[name]) for name, own in beds.items()]
    figures = []
    for setting, streams in played.items():
        people, alarmed = [person for person, _ in streams], [scenes.alarms(own) > 0 for _, own in streams]
        figures.append(metrics.rate(setting, "runs with a false alarm", people, alarmed))
        figures += scenes.quiet_figures(setting, streams)
    return Report(
        "anywhere",
        f"{len(records)} people of mitdb, enrolled on their first minute. {runs:,} runs of ten minutes from "
        "random places, in wards that have each person once. The models were fitted on none of them.",
        figures,
    )
