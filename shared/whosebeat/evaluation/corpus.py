"""The training data of the default method, and models with and without some of its people."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from whosebeat.errors import InputError
from whosebeat.evaluation import datasets
from whosebeat.leads import STANDARD_LEADS
from whosebeat.methods.default.encoder import Encoder
from whosebeat.methods.default.features import describe
from whosebeat.methods.default.model import Model, save_model
from whosebeat.methods.default.training.contrastive import train_encoder
from whosebeat.methods.default.training.fitting import RepeatVisit, fit_model, simulated_population
from whosebeat.methods.default.training.simulation import Hearts
from whosebeat.progress import Track, silent
from whosebeat.signal.beat_quality import usable_shapes
from whosebeat.signal.excerpts import choose_pieces
from whosebeat.signal.shapes import Shapes

_FEWEST_PEOPLE = 100
_FEWEST_REPEATS = 30


@dataclass(frozen=True, eq=False)
class Corpus:
    singles: Hearts
    """People with one ECG. The encoder learns from them alone, so every other person can be scored."""
    repeats: list[tuple[datasets.Visit, Shapes, tuple[str, ...]]]


def load_corpus(data: Path, track: Track = silent) -> Corpus:
    """Read PTB-XL, and whichever of the other resting data sets are there."""
    visits = datasets.ptbxl(data)
    for source in (datasets.ludb, datasets.ptbdb, datasets.mimic, datasets.ecgid):
        with suppress(InputError):
            visits += source(data)
    people = datasets.by_person(visits)
    singles, repeats = [], []
    for visit in track(visits, "Reading ECGs"):
        shapes, leads, _ = usable_shapes(choose_pieces(visit.read())[1])
        if len(people[visit.person]) > 1 and leads:
            repeats.append((visit, shapes.take(slice(1)), leads))
        elif leads == STANDARD_LEADS and not visit.person.startswith("mimic/"):
            singles.append(shapes)
    if len(singles) < _FEWEST_PEOPLE:
        raise InputError(
            f"{data} has {len(singles)} people with one 12-lead ECG; {_FEWEST_PEOPLE} are needed"
        )
    if len({visit.person for visit, _, _ in repeats}) < _FEWEST_REPEATS:
        raise InputError(
            f"{data} has fewer than {_FEWEST_REPEATS} people with repeat ECGs, too few to calibrate"
        )
    hearts = Hearts(np.array([one.beats[0] for one in singles]), np.array([one.rr_s[0] for one in singles]))
    return Corpus(hearts, repeats)


class Trainer:
    """Fits models that share one encoder."""

    def __init__(self, corpus: Corpus, encoder: Encoder) -> None:
        self._encoder = encoder
        self._simulated = simulated_population(corpus.singles, encoder)
        self._repeats = [
            RepeatVisit(
                visit.person,
                visit.person.partition("/")[0],
                visit.time.date() if visit.time else visit.path,
                describe(shapes, leads, {}, encoder),
            )
            for visit, shapes, leads in corpus.repeats
        ]
        self.people = {visit.person for visit in self._repeats}

    def fit(self, without: Collection[str] = ()) -> Model:
        kept = [visit for visit in self._repeats if visit.person not in without]
        return fit_model(self._encoder, self._simulated, kept)


def rebuild(data: Path, out: Path, track: Track = silent) -> None:
    """Build the model that ships, from nothing but the data folder."""
    corpus = load_corpus(data, track)
    save_model(Trainer(corpus, train_encoder(corpus.singles, track=track)).fit(), out)
