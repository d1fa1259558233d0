"""Fits the population model and the calibration, on top of a trained encoder."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from whosebeat.leads import STANDARD_LEADS
from whosebeat.methods.default.calibration import CONDITIONS, conditions, normalised_scores
from whosebeat.methods.default.encoder import VIEWS, Encoder
from whosebeat.methods.default.features import Features
from whosebeat.methods.default.model import Model, Population
from whosebeat.methods.default.space import Space
from whosebeat.methods.default.training.simulation import Hearts, Simulator, twelve_leads

_SIMULATED_VISITS = 3
_STRENGTH = 1.4
_REAL_SHARE = 0.5  # Of the covariance between visits; the rest is simulated.
_INNER_FOLDS = 3
_PRIOR_LOG_ODDS = (0.0, -5.0)  # The ratios must hold both for one claim and for a search among many.
_RIDGE = 0.015  # Few people have repeat ECGs, so the conditions get little rope.
_COHORT = 2000
_IMPOSTORS = 3000  # Per lead set, source and fold.
_LEAD_SETS = (
    STANDARD_LEADS,
    ("I", "II", "III", "aVR", "aVL", "aVF"),
    ("I", "II", "III", "aVR", "aVL", "aVF", "V2"),
    ("II", "V1", "V5"),
    ("II", "V1"),
    ("II", "V5"),
    ("I",),
    ("II",),
    ("V2",),
)
_UNNAMED_LEAD_SETS = (("II", "V1"), ("V5", "V2"), ("II",))


@dataclass(frozen=True, eq=False)
class RepeatVisit:
    """One ECG of a person who has several."""

    person: str
    source: str
    """The data set. Strangers are drawn from the same one, so that its device tells nothing."""
    day: object
    features: Features
    """Of the commonest shape only."""


def simulated_population(hearts: Hearts, encoder: Encoder) -> Population:
    """The population as far as people with one ECG tell it."""

    def encode(some: Hearts) -> np.ndarray:
        return encoder.encode(some.beats, some.rr_s)[0]

    simulator, cohort = Simulator(hearts, seed=0), encode(hearts)
    visits = [
        encode(twelve_leads(simulator.revisit(simulator.real, _STRENGTH))) for _ in range(_SIMULATED_VISITS)
    ]
    mean = cohort.mean(axis=0)
    total = _scatter(np.concatenate([cohort, visits[0]]) - mean) / (2 * len(cohort))
    within = _scatter(np.concatenate([visit - cohort for visit in visits])) / (2 * len(visits) * len(cohort))
    return Population(mean.transpose(1, 0, 2), total, within, cohort[:_COHORT])


def fit_model(encoder: Encoder, simulated: Population, repeats: Sequence[RepeatVisit]) -> Model:
    """Add what real repeat visits tell. The calibration sees only scores of people held out from that."""
    people = sorted({visit.person for visit in repeats})
    trials = []
    for fold in range(_INNER_FOLDS):
        held_out = set(people[fold::_INNER_FOLDS])
        population = _with_repeats(simulated, repeats, set(people) - held_out)
        trials += list(_trials(encoder, population, [visit for visit in repeats if visit.person in held_out]))
    return Model(encoder, _with_repeats(simulated, repeats, people), _fit_calibration(trials))


def _scatter(vectors: np.ndarray) -> np.ndarray:
    by_view = vectors.transpose(2, 0, 1, 3).reshape(VIEWS, len(vectors), -1)
    return by_view.mT @ by_view


def _with_repeats(
    simulated: Population, repeats: Sequence[RepeatVisit], people: Collection[str]
) -> Population:
    visits: dict[str, list[np.ndarray]] = {}
    for visit in repeats:
        if visit.person in people and visit.features.leads == STANDARD_LEADS:
            visits.setdefault(visit.person, []).append(visit.features.vectors[0])
    several = [np.array(vectors) for vectors in visits.values() if len(vectors) > 1]
    # A person with many visits counts more, but only by the square root of their number.
    changes = np.concatenate([(own - own.mean(axis=0)) / (len(own) - 1) ** 0.25 for own in several])
    real = _scatter(changes) / sum((len(own) - 1) ** 0.5 for own in several)
    return replace(simulated, within=(1 - _REAL_SHARE) * simulated.within + _REAL_SHARE * real)


@dataclass(frozen=True, eq=False)
class _Trials:
    scores: np.ndarray
    conditions: np.ndarray
    same: np.ndarray
    weights: np.ndarray


def _trials(encoder: Encoder, population: Population, visits: Sequence[RepeatVisit]) -> Iterator[_Trials]:
    rng = np.random.default_rng(0)
    renamed = [(leads, tuple(f"ECG{n}" for n in range(len(leads)))) for leads in _UNNAMED_LEAD_SETS]
    for leads, names in [(leads, leads) for leads in _LEAD_SETS] + renamed:
        space = Space(encoder, population, names)
        space.leads = leads
        for source in sorted({visit.source for visit in visits}):
            usable = [one for one in visits if one.source == source and set(leads) <= set(one.features.leads)]
            person, day = (np.array([str(getattr(one, key)) for one in usable]) for key in ("person", "day"))
            pairs = np.triu(np.ones((len(usable),) * 2, bool), 1)
            same = pairs & (person[:, None] == person) & (day[:, None] != day)
            others = np.flatnonzero(pairs & (person[:, None] != person))
            if not same.any() or not others.size:
                continue
            points = space.embed([one.features for one in usable])
            scores = normalised_scores(points, points).ravel()
            # Keep every high stranger's score: the upper tail decides searches in a large gallery.
            others = others[np.argsort(-scores[others])]
            top, rest = others[: _IMPOSTORS // 3], others[_IMPOSTORS // 3 :]
            drawn = rng.permutation(rest)[: _IMPOSTORS - len(top)]
            owners = person[np.nonzero(same)[0]]
            true_weights = (owners[:, None] == owners).sum(axis=1) ** -0.75
            false_weights = np.r_[np.ones(len(top)), np.full(len(drawn), len(rest) / max(1, len(drawn)))]
            picked = np.r_[np.flatnonzero(same), top, drawn]
            yield _Trials(
                scores[picked],
                conditions(space, points, points).reshape(len(CONDITIONS), -1)[:, picked],
                np.arange(len(picked)) < len(owners),
                np.r_[true_weights, false_weights * true_weights.sum() / false_weights.sum()],
            )


def _fit_calibration(trials: Sequence[_Trials]) -> np.ndarray:
    """Minimise the cross-entropy of the ratios that `calibration.mixed_ratios` gives."""
    scores, given, same, weights = (
        np.concatenate([getattr(part, name) for part in trials], axis=-1).astype(np.float64)
        for name in ("scores", "conditions", "same", "weights")
    )
    sign, weights = 2 * same - 1, weights / weights.sum()
    priors = np.array(_PRIOR_LOG_ODDS)[:, None]
    chance = special.expit(priors)
    weights = weights * special.expit(sign * priors) / (special.entr(chance) + special.entr(1 - chance))
    ridge = np.tile(np.r_[0, np.full(len(CONDITIONS) - 1, _RIDGE)], 3)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        log_slope, offset, floor = flat.reshape(3, -1) @ given
        scaled = np.exp(log_slope) * scores
        ratio = np.logaddexp(scaled + offset, floor)
        margin, floor_share = sign * (ratio + priors), np.exp(floor - ratio)
        pull = -sign * (weights * special.expit(-margin)).sum(axis=0)
        slopes = np.stack([(1 - floor_share) * scaled, 1 - floor_share, floor_share]) * pull
        cost = -(weights * special.log_expit(margin)).sum() + ridge @ flat**2
        return cost, (slopes @ given.T).ravel() + 2 * ridge * flat

    start = np.zeros((3, len(CONDITIONS)))
    start[:, 0] = -0.3, 3.0, -3.5
    fitted = optimize.minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"ftol": 1e-6})
    return fitted.x.reshape(3, -1).astype(np.float32)
