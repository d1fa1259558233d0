"""Scores of the published methods, for the protocols across days."""

from collections.abc import Iterator

import numpy as np

from whosebeat.errors import SignalError
from whosebeat.evaluation import repeats, vcg_pairs
from whosebeat.evaluation.folds import Study
from whosebeat.evaluation.reports import Report
from whosebeat.matching.hosted.describing import describe_on
from whosebeat.matching.hosted.gallery import FittedGallery
from whosebeat.methods.interface import PublishedMethod
from whosebeat.methods.registry import published_method
from whosebeat.methods.vcg import Vcg
from whosebeat.recording import Recording
from whosebeat.signal.excerpts import choose_pieces


def evaluate(protocol: str, name: str, study: Study) -> Report:
    report = repeats.evaluate(protocol, study, held_out_scorer(protocol, name, study))
    description = (
        f"The {name} method's own ranking. A probe that it refuses, as for a lacking lead, is a miss."
    )
    return Report(protocol, description, report.figures, report.breakdown, report.curves)


def held_out_scorer(protocol: str, name: str, study: Study) -> repeats.Scorer:
    """A method learns from the gallery alone, except `vcg`, which is trained again on other people."""
    paper = published_method(name)
    if isinstance(paper, Vcg):
        paper = Vcg(vcg_pairs.train_without(protocol, study.data, study.track))

    def scores(study: Study, enrolled: repeats.Enrolled, probes: repeats.Probes) -> np.ndarray:
        gallery = FittedGallery(paper)
        for person, template in repeats.enroll_all(enrolled).items():
            gallery.put(person, template)
        ranks = [dict(_ranks(paper, gallery, rec)) for _, rec in study.track(probes, "Scoring")]
        return np.array([[row.get(person, np.nan) for person in enrolled] for row in ranks])

    return scores


def _ranks(paper: PublishedMethod, gallery: FittedGallery, rec: Recording) -> Iterator[tuple[str, float]]:
    """Nothing, for a recording that is refused."""
    pieces, beats = choose_pieces(rec)
    if not pieces:
        return
    try:
        (description,) = describe_on(paper, pieces, [paper.choose_leads(beats.leads)])
    except SignalError:
        return
    for person, candidate in gallery.candidates(description).items():
        yield person, candidate.rank
