"""Beat detection against the reference annotations of the MIT-BIH databases."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from whosebeat.errors import InputError
from whosebeat.evaluation import datasets, metrics
from whosebeat.evaluation.datasets import Visit
from whosebeat.evaluation.folds import Study
from whosebeat.evaluation.reports import Figure, Report
from whosebeat.recording import Recording
from whosebeat.signal.beats import detect_beats

TOLERANCE_S = 0.15
_PEAKED_T_S = 300.0
_BEAT_LABELS = frozenset("NLRBAaJSVrFejnE/fQ?")  # Flutter waves are not beats, so detecting one is an error.


def evaluate_beats(study: Study) -> Report:
    report = Report(
        "beats",
        f"Whole records, both leads, {1000 * TOLERANCE_S:.0f} ms tolerance. The detector's constants were "
        "set on half of mitdb and a third of svdb. For peaked T, a tall wave is added after each beat in the "
        f"first {_PEAKED_T_S:.0f} s of mitdb's first lead.",
        [],
    )
    for name in ("mitdb", "svdb"):
        visits = datasets.holter(study.data, name)
        counts = np.array([count_beats(visit) for visit in study.track(visits, f"Detecting beats in {name}")])
        people = [visit.person for visit in visits]
        report.figures.extend(_figures(name, people, counts))
        rows = [row for row, visit in enumerate(visits) if not datasets.is_development(visit)]
        if name == "mitdb" and rows:
            report.figures.append(
                _figures("mitdb, other half", [people[row] for row in rows], counts[rows])[0]
            )
        errors = (counts[:, 1] + counts[:, 2] - 2 * counts[:, 0]).tolist()
        groups = [visit.groups() for visit in visits]
        report.breakdown.extend(
            metrics.rates_by_group("missed or false", groups, people, errors, counts[:, 1].tolist())
        )
    report.figures.extend(_peaked_t_figures(study))
    return report


def count_beats(visit: Visit) -> tuple[int, int, int]:
    """Return how many beats were matched, annotated and detected."""
    return _count(visit.read(), reference_beats(visit.path))


def reference_beats(record: Path) -> np.ndarray:
    """Return the sample indices of the beats in a record's `.atr` file."""
    import wfdb

    try:
        annotation = wfdb.rdann(str(record.absolute()), "atr")
    except FileNotFoundError:
        raise InputError(f"{record}.atr is missing; it holds the reference beats") from None
    return annotation.sample[[symbol in _BEAT_LABELS for symbol in annotation.symbol]]


def with_peaked_t(
    rec: Recording,
    beats: np.ndarray,
    height: float | Sequence[float] = 1.5,
    sd_s: float = 0.03,
    delay_s: float = 0.26,
) -> Recording:
    """Add a Gaussian after each beat. `height`, one or one per lead, is in peak-to-peak QRS heights."""
    count, reach = rec.samples.shape[1], round(0.06 * rec.fs)
    qrs = rec.samples[:, np.clip(beats[:, None] + np.arange(-reach, reach + 1), 0, count - 1)]
    heights_mv = np.asarray(height) * np.nanmedian(np.ptp(qrs, axis=2), axis=1)
    offsets = np.arange(round((delay_s + 5 * sd_s) * rec.fs))
    wave = np.exp(-0.5 * ((offsets / rec.fs - delay_s) / sd_s) ** 2)
    waves = np.convolve(np.bincount(beats, minlength=count), wave)[:count]
    return Recording(rec.samples + heights_mv[:, None] * waves, rec.fs, rec.leads)


def matched(reference: Sequence[int], detected: Sequence[int], tolerance: float) -> int:
    """How many of two ascending lists pair off, one to one."""
    pairs = first = second = 0
    while first < len(reference) and second < len(detected):
        offset = detected[second] - reference[first]
        pairs += abs(offset) <= tolerance
        first, second = first + (offset >= -tolerance), second + (offset <= tolerance)
    return pairs


def _count(rec: Recording, reference: np.ndarray) -> tuple[int, int, int]:
    detected = detect_beats(rec)
    return matched(reference.tolist(), detected.tolist(), TOLERANCE_S * rec.fs), len(reference), len(detected)


def _peaked_t_figures(study: Study) -> list[Figure]:
    visits, rows = datasets.holter(study.data, "mitdb"), []
    for visit in study.track(visits, "Detecting beats among peaked T waves"):
        rec, reference = visit.read(), reference_beats(visit.path)
        rec = rec.pick(rec.leads[:1]).slice(0, min(_PEAKED_T_S, rec.duration_s))
        reference = reference[reference < rec.samples.shape[1]]
        rows.append(_count(with_peaked_t(rec, reference), reference))
    people, counts = [visit.person for visit in visits], np.array(rows)
    figures = _figures("mitdb, peaked T", people, counts)
    if held_out := [row for row, visit in enumerate(visits) if not datasets.is_development(visit)]:
        others = [people[row] for row in held_out]
        figures.append(_figures("mitdb, peaked T, other half", others, counts[held_out])[0])
    return figures


def _figures(setting: str, people: list[str], counts: np.ndarray) -> list[Figure]:
    hits, annotated, detected = counts.T
    return [
        metrics.rate(setting, "F1", people, (2 * hits).tolist(), (annotated + detected).tolist()),
        metrics.rate(setting, "sensitivity", people, hits.tolist(), annotated.tolist()),
        metrics.rate(setting, "precision", people, hits.tolist(), detected.tolist()),
    ]
