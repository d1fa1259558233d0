"""Verification by the P, QRS and T loops of the vectorcardiogram.

After Krasteva, Jekova and Schmid, "Biometrics via Spatial P-QRS-T Loop Features: Effect of Different VCG
Transformations", 2017. docs/research/methods.md lists the departures.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import msgspec
import numpy as np

from whosebeat.errors import SignalError
from whosebeat.methods.interface import Scorer, Scores, fit_from
from whosebeat.methods.vcg.discriminant import Discriminant
from whosebeat.methods.vcg.loops import averaged_waves, differences, loop_features
from whosebeat.methods.vcg.transforms import LEADS, TRANSFORMS
from whosebeat.recording import Recording

TRANSFORM = "Uijen"
"""The paper's best."""


@dataclass(frozen=True)
class Vcg:
    """It learns from pairs of visits, which a gallery lacks, so a trained discriminant is shipped."""

    discriminant: Discriminant | None = None

    def choose_leads(self, usable: tuple[str, ...]) -> tuple[str, ...]:
        if lacking := [lead for lead in LEADS if lead not in usable]:
            raise SignalError(f"it needs leads I, II and V1 to V6, and lacks {', '.join(lacking)}")
        return LEADS

    def describe(self, rec: Recording) -> np.ndarray:
        loops = [TRANSFORMS[TRANSFORM] @ wave for wave in averaged_waves(rec)]
        return loop_features(loops)[None].astype(np.float32)

    def fit(self, people: Sequence[np.ndarray]) -> Scorer:
        model = self.discriminant or _shipped()
        enrolled, starts = np.concatenate(people), np.cumsum([0, *map(len, people[:-1])])

        def score(rows: np.ndarray) -> Scores:
            pairs = model.distance(differences(rows[:, None], enrolled))
            nearest = np.median(np.minimum.reduceat(pairs, starts, axis=1), axis=0)
            return Scores(-nearest, fit_from(nearest, model.accept, model.reject))

        return score


@cache
def _shipped() -> Discriminant:
    return msgspec.json.decode(files(__name__).joinpath("discriminant.json").read_bytes(), type=Discriminant)


METHOD = Vcg()
