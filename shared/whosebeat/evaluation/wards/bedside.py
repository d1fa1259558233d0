"""What bedside monitors send: their names for leads, and whole stays."""

from whosebeat.evaluation import datasets, metrics
from whosebeat.evaluation.claims import repeated
from whosebeat.evaluation.folds import Study
from whosebeat.evaluation.repeats import Split, enroll_all, mimic_repeat
from whosebeat.evaluation.reports import Figure, Report
from whosebeat.evaluation.wards import scenes
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.offline import TimedFeatures, follow_windows, window_features
from whosebeat.matching.templates import enroll
from whosebeat.matching.verdicts import Status, Verdict
from whosebeat.recording import Recording
from whosebeat.signal.windows import WINDOW_S

_NAMED = {
    "II alone": {"II": "II"},
    "II, and V1 as V": {"II": "II", "V1": "V"},
    "II, and V5 as V": {"II": "II", "V5": "V"},
    "V1 as MCL1": {"V1": "MCL1"},
}


def evaluate_bedside_leads(study: Study, split: Split | None = None) -> Report:
    split = split or mimic_repeat(study.data)
    enrolled, probes = split.read()
    people, figures = [person for person, _ in probes], []
    galleries, names = study.galleries(enroll_all(enrolled), set(people)), list(enrolled)
    for setting, leads in _NAMED.items():
        true, false = [], []
        for index, (person, rec) in enumerate(study.track(probes, f"Following streams, {setting}")):
            windows = repeated(Recording(rec.pick(list(leads)).samples, rec.fs, tuple(leads.values())))
            wrong = [name for name in names if name != person][index % (len(names) - 1)]
            true.append(follow_windows(windows, galleries[person], person)[-1].status)
            false.append(follow_windows(windows, galleries[person], wrong)[-1].status)
        figures += [
            metrics.rate(f"{setting}, {kind}", status.value, people, [one is status for one in last])
            for kind, last in (("true", true), ("false", false))
            for status in (Status.CONFIRMED, Status.MISMATCH)
        ]
    return Report(
        "bedside-leads",
        f"As claims: {len(split.gallery)} people enrolled on 12 leads, and {len(probes)} later ECGs, leads "
        f"named as a monitor would, under their own name and one other. {study.folds} folds of patients.",
        figures,
    )


def evaluate_bedside(study: Study) -> Report:
    stays = datasets.by_person(datasets.bedside(study.data))
    model_for, figures = study.blind_models(set(stays)), []
    for leads, count in (("all leads", None), ("first lead", 1)):
        read = {
            person: _stay(own, count) for person, own in study.track(list(stays.items()), "Reading stays")
        }
        for setting, enrolled in scenes.SETTINGS.items():
            runs = []
            for person, (first, windows) in read.items():
                templates = {person: enroll(first)} if enrolled else {}
                runs.append(
                    (person, follow_windows(windows, Gallery(templates, model_for(person, person)), person))
                )
            figures += scenes.quiet_figures(f"{setting}, {leads}", runs)
            unseen_s = max(_longest_unseen_s(verdicts) for _, verdicts in runs)
            figures.append(Figure(f"{setting}, {leads}", "longest doubt with no check", unseen_s, "s"))
    return Report(
        "bedside",
        f"{len(stays)} stays in intensive care, with all stretches at their own times, up to two days "
        "apart. Nobody answers the checks.",
        figures,
    )


def _stay(stretches: list[datasets.Visit], leads: int | None) -> tuple[Recording, list[TimedFeatures]]:
    """The start of the stay, to enroll, and all its windows."""
    recordings = [(rec := one.read_all()).pick(rec.leads[:leads]) for one in stretches]
    windows = [
        (visit.start_s + start_s, visit.start_s + end_s, features)
        for visit, rec in zip(stretches, recordings, strict=True)
        for start_s, end_s, features in window_features(rec)
    ]
    return recordings[0].slice(0, scenes.ENROLLED_S), windows


def _longest_unseen_s(verdicts: list[Verdict]) -> float:
    longest = run = 0
    for one in verdicts:
        if one.status is not Status.POOR_SIGNAL:
            run = 0 if scenes.is_flagged(one) or scenes.is_followed(one) else run + 1
        longest = max(longest, run)
    return longest * WINDOW_S
