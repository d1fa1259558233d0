"""The enrolled shapes, laid out so that one pass over them scores a probe."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from whosebeat.kernels import kernel_for
from whosebeat.matching.templates import Template
from whosebeat.methods.default import Features
from whosebeat.methods.default.calibration import mixed_ratios_of_each
from whosebeat.methods.default.features import shape_weights
from whosebeat.methods.default.model import Model
from whosebeat.methods.default.pairing import Pairing, pairings
from whosebeat.methods.default.space import Points, Space, points_of_each, space_for, stacked

_BATCH = 512
_FEW = 256  # So small a gallery keeps its points with the templates too, where the next gallery finds them.


class Index:
    """The gallery as seen from one set of leads: a table for each way to pair them with enrolled leads."""

    def __init__(self, model: Model, leads: tuple[str, ...], waiting: dict[int, Template]) -> None:
        self.waiting = waiting
        self._model, self._leads = model, leads
        self._tables: dict[tuple[tuple[str, ...], tuple[str, ...]], _Table] = {}
        self._unpaired: dict[int, float] = {}
        """By slot, the weight of pairings that have no lead, and so a ratio of 1."""

    def remove(self, slot: int) -> None:
        if self.waiting.pop(slot, None) is None:
            self._unpaired.pop(slot, None)
            for table in self._tables.values():
                table.remove(slot)

    @property
    def size_bytes(self) -> int:
        return sum(table.vectors.nbytes for table in self._tables.values())

    def ratios(self, signals: Sequence[Features], slots: int) -> np.ndarray:
        """(signals, slots) likelihood ratios; NaN where there is no patient, or no lead in common."""
        self.take_in_waiting()
        sums, counts = np.zeros((len(signals) + 1, slots)), [len(one.vectors) for one in signals]
        weights = np.concatenate(list(map(shape_weights, signals)))
        if self._unpaired:
            sums[:, list(self._unpaired)] = list(self._unpaired.values())
        for (_, names), table in self._tables.items():
            if table.size:
                enrolled = Points(table.vectors[: table.size], table.traits[: table.size])
                probes = stacked(points_of_each(table.space, signals, [names] * len(signals)))
                # Which shape stands for the patient is unknown on both sides, so the ratios are mixed.
                mixed = mixed_ratios_of_each(
                    table.space, probes, weights, counts, enrolled, self._model.calibration
                )
                _add_by_slot(mixed, table.slots, table.weights, sums)
        return _means(sums)

    def take_in_waiting(self, most: int | None = None) -> None:
        if not self.waiting:
            return
        taken = [self.waiting.popitem() for _ in range(min(len(self.waiting), most or len(self.waiting)))]
        keep, additions = max(slot for slot, _ in taken) < _FEW, defaultdict(list)
        for slot, template in reversed(taken):
            for enrollment in template.enrollments:
                for pairing in pairings(self._leads, enrollment.leads):
                    if pairing.places:
                        additions[pairing.places, pairing.first, enrollment.leads].append(
                            (slot, enrollment.features, pairing)
                        )
                    else:
                        self._unpaired[slot] = self._unpaired.get(slot, 0.0) + pairing.probability
        for (places, names, _), entries in additions.items():
            way = places, names
            if way not in self._tables:
                self._tables[way] = _Table(space_for(self._model, way[0]))
            for start in range(0, len(entries), _BATCH):
                self._tables[way].extend(entries[start : start + _BATCH], keep=keep)


@kernel_for("f8[:, ::1], i4[::1], f8[::1], f8[:, ::1]")
def _add_by_slot(ratios: np.ndarray, slots: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """The last row of `sums` takes the weights."""
    for signal in range(len(sums)):
        for row in range(ratios.shape[1]):
            sums[signal, np.uint32(slots[row])] += weights[row] * (
                ratios[signal, row] if signal < len(ratios) else 1
            )


@kernel_for("f8[:, ::1]")
def _means(sums: np.ndarray) -> np.ndarray:
    weights = sums[-1]
    for signal in range(len(sums) - 1):
        for slot in range(len(weights)):
            sums[signal, slot] /= weights[slot]
    return sums[:-1]


class _Table:
    """One row per enrolled shape, in arrays with room to grow."""

    _COLUMNS = ("vectors", "traits", "slots", "weights")
    vectors: np.ndarray
    traits: np.ndarray
    slots: np.ndarray
    weights: np.ndarray

    def __init__(self, space: Space) -> None:
        self.space, self.size = space, 0

    def extend(self, entries: list[tuple[int, Features, Pairing]], *, keep: bool) -> None:
        given = [one for _, one, _ in entries], [way.second for _, _, way in entries]
        points = stacked(points_of_each(self.space, *given)) if keep else self.space.embed(*given)
        counts = [len(one.vectors) for _, one, _ in entries]
        slots = np.repeat(np.array([slot for slot, _, _ in entries], np.int32), counts)
        weights = np.concatenate([shape_weights(one) for _, one, _ in entries])
        weights *= np.repeat([way.probability for _, _, way in entries], counts)
        end = self.size + len(slots)
        for name, rows in zip(self._COLUMNS, (points.vectors, points.traits, slots, weights), strict=True):
            column = getattr(self, name, rows[:0])
            if end > len(column):
                grown = np.zeros((end + end // 4, *rows.shape[1:]), rows.dtype)
                grown[: self.size] = column[: self.size]
                setattr(self, name, column := grown)
            column[self.size : end] = rows
        self.size = end

    def remove(self, slot: int) -> None:
        for row in np.flatnonzero(self.slots[: self.size] == slot)[::-1]:
            self.size -= 1
            for name in self._COLUMNS:
                column = getattr(self, name)
                column[row] = column[self.size]
                column[self.size] = 0
