"""New electrodes on a patient whom only the stay knows."""

from itertools import pairwise

import numpy as np

from whosebeat.evaluation import datasets, metrics
from whosebeat.evaluation.claims import repeated
from whosebeat.evaluation.folds import Study
from whosebeat.evaluation.reports import Report
from whosebeat.evaluation.wards import scenes
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.verdicts import Status, Verdict
from whosebeat.methods.default import Features
from whosebeat.recording import Recording

OWN = "own"
_MOST_PAIRS = 4
_STRANGERS = 3


def evaluate_electrodes(study: Study) -> Report:
    pairs = [
        (person, _windows(first), _windows(second))
        for person, own in study.track(
            list(datasets.by_person(datasets.mimic(study.data)).items()), "Reading"
        )
        for first, second in [pair for pair in pairwise(own) if 1 <= _hours_apart(*pair) <= 72][:_MOST_PAIRS]
    ]
    model_for = study.blind_models({person for person, _, _ in pairs})
    rng = np.random.default_rng(0)
    last: dict[str, list[tuple[str, Verdict]]] = {OWN: [], "stranger": []}
    for person, first, second in study.track(pairs, "Following streams"):
        others = [pairs[index] for index in rng.permutation(len(pairs)) if pairs[index][0] != person]
        for other, _, then in [(person, first, second), *others[:_STRANGERS]]:
            verdicts = scenes.play(
                {person: first + scenes.leads_off(60) + then}, Gallery(model=model_for(person, other))
            )
            last[OWN if other == person else "stranger"].append((person, verdicts[person][-1]))
    figures = []
    for kind, cases in last.items():
        people = [person for person, _ in cases]
        figures.append(
            metrics.rate(kind, "mismatch", people, [one.status is Status.MISMATCH for _, one in cases])
        )
        figures.append(metrics.rate(kind, "flagged", people, [scenes.is_flagged(one) for _, one in cases]))
    return Report(
        "electrodes",
        f"{len(pairs)} pairs of successive MIMIC ECGs, 1 to 72 h apart, on II and V1 named II and V. The "
        "first repeats for two minutes, the leads are off for one, then the second repeats for two; or "
        f"that of each of {_STRANGERS} strangers. Nobody is enrolled, and the last verdict counts. "
        f"{study.folds} folds of patients.",
        figures,
    )


def _hours_apart(first: datasets.Visit, second: datasets.Visit) -> float:
    return (second.time - first.time).total_seconds() / 3600 if first.time and second.time else 0.0


def _windows(visit: datasets.Visit) -> list[Features]:
    rec = visit.read(("II", "V1"))
    return [features for _, _, features in repeated(Recording(rec.samples, rec.fs, ("II", "V")))]
