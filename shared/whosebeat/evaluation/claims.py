"""Verdicts on a new placement of the electrodes: right claims, wrong claims, and strangers with no claim."""

import numpy as np

from whosebeat.evaluation import datasets, metrics
from whosebeat.evaluation.folds import Study
from whosebeat.evaluation.repeats import Split, enroll_all, mimic_repeat, ptbxl_repeat
from whosebeat.evaluation.reports import Figure, Report
from whosebeat.matching.offline import TimedFeatures, follow_windows, window_features
from whosebeat.matching.verdicts import Status
from whosebeat.recording import Recording

_STREAM_S = 120.0
_WRONG_NAMES = 3  # For each probe; one alone would leave the figure to the draw.
_SETTINGS = {"12 leads": None, "II and V1": ("II", "V1")}


def evaluate_claims(study: Study, split: Split | None = None) -> Report:
    split, rng = split or mimic_repeat(study.data), np.random.default_rng(0)
    report = Report(
        "claims",
        f"{len(split.gallery)} people enrolled. Each of {len(split.probes)} later ECGs is repeated for two "
        f"minutes, under its own name and under {_WRONG_NAMES} others; the last verdict counts. "
        f"{study.folds} folds of patients.",
        [],
    )
    for setting, leads in _SETTINGS.items():
        enrolled, probes = split.read(leads)
        galleries = study.galleries(enroll_all(enrolled), {person for person, _ in probes})
        outcomes: dict[str, list[tuple[str, Status]]] = {"true": [], "false": [], "false, by a stranger": []}
        for person, rec in study.track(probes, f"Following streams, {setting}"):
            windows, gallery = repeated(rec), galleries[person]
            wrong = rng.permutation([other for other in enrolled if other != person])[:_WRONG_NAMES].tolist()
            outcomes["true"].append((person, follow_windows(windows, gallery, person)[-1].status))
            outcomes["false"] += [
                (person, follow_windows(windows, gallery, name)[-1].status) for name in wrong
            ]
            with gallery.without(person):
                outcomes["false, by a stranger"].append(
                    (person, follow_windows(windows, gallery, wrong[0])[-1].status)
                )
        for kind, cases in outcomes.items():
            report.figures.extend(
                _share(
                    f"{setting}, {kind}", status.value, [(person, last is status) for person, last in cases]
                )
                for status in (Status.CONFIRMED, Status.MISMATCH)
            )
    return report


def evaluate_strangers(study: Study) -> Report:
    gallery = {person: own[:1] for person, own in datasets.by_person(datasets.ptbxl(study.data)).items()}
    split = Split(gallery, ptbxl_repeat(study.data).probes + mimic_repeat(study.data).probes)
    report = Report(
        "strangers",
        f"{len(gallery)} people of PTB-XL enrolled. Each of {len(split.probes)} probes of ptbxl-repeat and "
        "mimic-repeat is repeated for two minutes with no claim, its own person not enrolled. "
        f"{study.folds} folds of patients; enrolled people with one ECG were in the training set, "
        "the strangers were not.",
        [],
    )
    enrolled, _ = split.read()
    templates = enroll_all(enrolled)
    galleries = study.galleries(templates, {visit.person for visit in split.probes})
    for setting, leads in _SETTINGS.items():
        strangers, patients = [], []
        for visit in study.track(split.probes, f"Following streams, {setting}"):
            person, windows = visit.person, repeated(visit.read(leads))
            if person in templates:
                patients.append(
                    (person, follow_windows(windows, galleries[person], None)[-1].patient_id == person)
                )
            with galleries[person].without(person):
                verdicts = follow_windows(windows, galleries[person], None)
            strangers.append((person, any(verdict.patient_id for verdict in verdicts)))
        report.figures.append(_share(setting, "a stranger is ever named", strangers))
        report.figures.append(_share(setting, "an enrolled patient is identified", patients))
    return report


def repeated(rec: Recording) -> list[TimedFeatures]:
    samples = np.resize(rec.samples.T, (round(_STREAM_S * rec.fs), len(rec.leads))).T
    return list(window_features(Recording(samples, rec.fs, rec.leads)))


def _share(setting: str, measure: str, cases: list[tuple[str, bool]]) -> Figure:
    return metrics.rate(setting, measure, [person for person, _ in cases], [event for _, event in cases])
