"""The enrolled patients, and the search among them."""

import math
import zlib
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from whosebeat.errors import InputError
from whosebeat.kernels import kernel_for
from whosebeat.matching.comparing import Comparer
from whosebeat.matching.index import Index
from whosebeat.matching.templates import Template
from whosebeat.methods.default import Features
from whosebeat.methods.default.model import Model, shipped_model
from whosebeat.methods.default.placement import shipped_weights

_LEAD_SETS_KEPT = 32
_CHANGES_KEPT = 64
_INDEXED_AT_ONCE = 5000  # Patients, in a fifth of a second.
_INDEXED_IN_A_STEP = 400
_SEARCHED_TOGETHER = 16
_RATIOS_AHEAD = 2**22  # 32 MB.
_INDEX_BYTES = 400 * 2**20  # Four or five lead sets of 100,000 patients.


@dataclass(frozen=True)
class Rivals:
    best_id: str | None
    best_log_ratio: float
    rest_ratio: float
    """The sum of the others' likelihood ratios."""
    count: int


@dataclass(frozen=True, eq=False)
class Matches:
    """Each patient's likelihood ratio for one signal. It holds until the gallery changes."""

    patient_ids: Sequence[str | None]
    slots: Mapping[str, int]
    ratios: np.ndarray
    """By slot; NaN where there is no patient, or no lead in common."""

    @property
    def log_ratios(self) -> np.ndarray:
        return np.log(self.ratios)

    def of(self, patient_id: str) -> float:
        return math.log(self.ratios[self.slots[patient_id]])

    def rivals(self, of: str | None = None) -> "Rivals":
        """Sum up everyone who can be compared, except one patient."""
        best, rest, count = _best_and_rest(self.ratios, -1 if of is None else self.slots.get(of, -1))
        if not count:
            return Rivals(None, -math.inf, 0.0, 0)
        return Rivals(self.patient_ids[best], math.log(self.ratios[best]), rest, count)

    def best(self, count: int, but: str) -> tuple[list[str], float]:
        """The patients with the highest ratios, and the sum of the others' ratios. One is left out."""
        ratios = np.fmax(self.ratios, 0)
        if but in self.slots:
            ratios[self.slots[but]] = 0
        found = []
        for _ in range(min(count, len(ratios))):
            slot = int(ratios.argmax())
            if ratios[slot] > 0 and (patient_id := self.patient_ids[slot]) is not None:
                found.append(patient_id)
            ratios[slot] = 0
        return found, float(ratios.sum())


class Gallery:
    """Templates by patient id. A change costs in proportion to itself. Not thread-safe."""

    needs_signal = False
    """Whether `Template.without_signal` would not do."""
    indexes_in_steps = False
    """Set by an owner who calls `index_further`, so that no stream waits for the leads of another."""

    def __init__(self, templates: Mapping[str, Template] | None = None, model: Model | None = None) -> None:
        self.model = model or shipped_model()
        self.placement_weights = shipped_weights()
        self.mark = 0
        """A checksum of the patients and their templates, whatever order they came in."""
        self._changes: deque[tuple[int, int]] = deque(maxlen=_CHANGES_KEPT)
        """The mark before each, and its slot."""
        self._templates: dict[str, Template] = {}
        self._slots: dict[str, int] = {}
        self._patient_ids: list[str | None] = []
        self._free_slots: list[int] = []
        self._indexes: OrderedDict[tuple[str, ...], Index] = OrderedDict()
        self._found_ahead: dict[Features, np.ndarray] = {}
        for patient_id, template in (templates or {}).items():
            self.put(patient_id, template)

    def __len__(self) -> int:
        return len(self._templates)

    def __contains__(self, patient_id: object) -> bool:
        return patient_id in self._templates

    def get(self, patient_id: str) -> Template | None:
        return self._templates.get(patient_id)

    def model_for(self, patient_id: str) -> Model:
        """The model that scores a patient. It differs between patients only in cross-validation."""
        return self.model

    def comparer(self, patient_id: str | None = None) -> Comparer:
        model = self.model_for(patient_id) if patient_id is not None and patient_id in self else self.model
        return Comparer(model, self.placement_weights)

    def put(self, patient_id: str, template: Template) -> None:
        """Add a patient, or replace their template."""
        if not isinstance(template, Template):
            raise InputError(f"expected a template from enroll(), not {type(template).__name__}")
        self.remove(patient_id)
        if not self._free_slots:
            self._free_slots.append(len(self._patient_ids))
            self._patient_ids.append(None)
        slot = self._slots[patient_id] = self._free_slots.pop()
        self._patient_ids[slot], self._templates[patient_id] = patient_id, template
        self._note_change(patient_id, template, slot)
        for index in self._indexes.values():
            index.waiting[slot] = template

    def remove(self, patient_id: str) -> None:
        """Forget a patient, and all that was derived from them. An unknown id changes nothing."""
        if (template := self._templates.pop(patient_id, None)) is None:
            return
        slot = self._slots.pop(patient_id)
        self._patient_ids[slot] = None
        self._free_slots.append(slot)
        self._note_change(patient_id, template, slot)
        for index in self._indexes.values():
            index.remove(slot)

    def enrolled_since(self, mark: int | None) -> dict[str, Template] | None:
        """The templates that are new since the gallery had that mark; None if that is too long ago."""
        newer: dict[str, Template] = {}
        if mark == self.mark:
            return newer
        for before, slot in reversed(self._changes):
            if (patient_id := self._patient_ids[slot]) is not None:
                newer[patient_id] = self._templates[patient_id]
            if before == mark:
                return newer
        return None

    @contextmanager
    def without(self, patient_id: str) -> Iterator[None]:
        """Make a stranger of a patient for a while."""
        template = self.get(patient_id)
        if template is not None:
            self.remove(patient_id)
        try:
            yield
        finally:
            if template is not None:
                self.put(patient_id, template)

    def search(self, features: Features) -> Matches:
        slots, ratios = len(self._patient_ids), self._found_ahead.get(features)
        if ratios is None:
            leads = features.leads
            ratios = self._index(leads).ratios([features], slots)[0] if leads else np.full(slots, np.nan)
        return Matches(self._patient_ids, self._slots, ratios)

    @contextmanager
    def searched_ahead(self, windows: Sequence[Features]) -> Iterator[None]:
        """In here `search` has its results for these at hand. Found together, they cost far less."""
        slots, by_leads = len(self._patient_ids), defaultdict(list)
        for window in windows[: _RATIOS_AHEAD // max(1, slots)]:
            by_leads[window.leads].append(window)
        try:
            for leads, alike in by_leads.items():
                while alike and leads and self.is_ready_for(leads):
                    some, alike = alike[:_SEARCHED_TOGETHER], alike[_SEARCHED_TOGETHER:]
                    self._found_ahead.update(zip(some, self._index(leads).ratios(some, slots), strict=True))
            yield
        finally:
            self._found_ahead = {}

    def is_ready_for(self, leads: tuple[str, ...]) -> bool:
        """Whether to search now. If not, `index_further` works toward it."""
        return not (self.indexes_in_steps and leads) or len(self._index(leads).waiting) <= _INDEXED_AT_ONCE

    @property
    def is_behind(self) -> bool:
        return any(len(index.waiting) > _INDEXED_IN_A_STEP for index in self._indexes.values())

    def index_further(self) -> None:
        """A step of some milliseconds, for the leads that are nearest to being ready."""
        behind = [index for index in self._indexes.values() if len(index.waiting) > _INDEXED_IN_A_STEP]
        if behind:
            min(behind, key=lambda index: len(index.waiting)).take_in_waiting(_INDEXED_IN_A_STEP)

    def prepare(self) -> None:
        """Index the commonest enrolled leads now, which a first search on them would otherwise wait for."""
        enrolled = Counter(one.leads for template in self._templates.values() for one in template.enrollments)
        for leads, _ in enrolled.most_common(1):
            self._index(leads).take_in_waiting()

    def _note_change(self, patient_id: str, template: Template, slot: int) -> None:
        self._found_ahead = {}
        self._changes.append((self.mark, slot))
        self.mark ^= (zlib.crc32(repr(patient_id).encode()) | 1) * (template.revision | 1)

    def _index(self, leads: tuple[str, ...]) -> Index:
        if leads not in self._indexes:
            while len(self._indexes) >= _LEAD_SETS_KEPT or (
                sum(index.size_bytes for index in self._indexes.values()) > _INDEX_BYTES
            ):
                self._indexes.popitem(last=False)
            waiting = {self._slots[patient_id]: template for patient_id, template in self._templates.items()}
            self._indexes[leads] = Index(self.model, leads, waiting)
        self._indexes.move_to_end(leads)
        return self._indexes[leads]


@kernel_for("f8[::1], i8")
def _best_and_rest(ratios: np.ndarray, left_out: int) -> tuple[int, float, int]:
    """The slot with the highest ratio, the sum of the others', and how many there are. NaN is nobody."""
    best, highest, rest, count = -1, 0.0, 0.0, 0
    for slot in range(len(ratios)):
        ratio = ratios[slot]
        if slot != left_out and not np.isnan(ratio):
            rest, count = rest + min(ratio, highest), count + 1
            if ratio > highest:
                best, highest = slot, ratio
    return best, rest, count
