"""Whom a signal claims to be from."""

from collections.abc import Sequence
from dataclasses import replace

from whosebeat.formats.identifiers import Issuer, PatientIdRule
from whosebeat_services.contracts.bodies import Signal, checked_text
from whosebeat_services.ingest.feed_counts import FeedCounts
from whosebeat_services.ingest.patient_ids import PatientIds, foreign_number
from whosebeat_services.stores import admissions
from whosebeat_services.stores.admission_entries import Bed, Spot, spot_of
from whosebeat_services.stores.redis_client import Redis


class Claims:
    def __init__(self, rule: PatientIdRule, adt: Redis | None, counts: FeedCounts) -> None:
        """`adt` is the Redis that has the admissions, where there is an HL7 feed to keep them."""
        self._rule, self._adt, self._counts = rule, adt, counts

    @property
    def are_as_sent(self) -> bool:
        """Whether a chunk's `patient_id` stands without a look at the admissions."""
        return not self._adt

    async def with_claim(self, signal: Signal) -> Signal:
        """A sender's own claim stands even if ADT knows better: it is the name that the trace is filed under.

        Raises `InputError` if the sender names the patient by a number that may be another system's.
        """
        if signal.identifiers and (signal.patient_id is None or self._rule.own(signal.identifiers)):
            return replace(signal, patient_id=await self._chosen(signal))
        return (await self.with_claims([signal]))[0]

    async def with_claims(self, signals: Sequence[Signal]) -> Sequence[Signal]:
        """`with_claim` for signals without identifiers, in two round trips at most."""
        if not self._adt:
            return signals
        named = {signal.patient_id for signal in signals if signal.patient_id}
        merged = await admissions.survivors(self._adt, named) if named else {}
        unnamed = [signal for signal in signals if signal.bed and not signal.patient_id]
        occupants, claiming = iter(await self._occupants(unnamed) if unnamed else ()), []
        for signal in signals:
            if signal.patient_id in merged:
                claiming.append(replace(signal, patient_id=merged[signal.patient_id].patient_id))
            elif signal.bed and not signal.patient_id:
                claiming.append(replace(signal, patient_id=next(occupants)))
            else:
                claiming.append(signal)
        return claiming

    async def stream_of_bed(self, signal: Signal) -> str:
        """`WARD/BED`. Of several facilities with such a bed, all but the first put their name before it."""
        spot = spot_of(signal.ward, signal.bed or "", signal.facility)
        is_first = not (self._adt and spot.facility) or await admissions.is_first_facility(self._adt, spot)
        parts = (None if is_first else signal.facility, signal.ward, signal.bed)
        return checked_text("stream_id", "/".join(filter(None, parts)))

    async def _chosen(self, signal: Signal) -> str:
        if self._adt is None:
            return PatientIds(self._rule).choose(signal.identifiers).value
        has_issuer = any(one.issuer != Issuer() for one in signal.identifiers)
        known = await admissions.known_issuers(self._adt) if has_issuer and not self._rule.issuers else ()
        ids = PatientIds(self._rule, known)
        chosen = ids.choose(signal.identifiers)
        patient = await admissions.read_patient(self._adt, chosen.value)
        claim = patient.merged_into or chosen.value
        # A monitor may write its own name as the authority. The bed then shows that the number is ADT's.
        if ids.may_be_foreign(chosen.issuer, patient.issuer) and not (
            signal.bed and await self._occupants([signal]) == [claim]
        ):
            raise foreign_number(chosen.issuer)
        return claim

    async def _occupants(self, signals: Sequence[Signal]) -> list[str | None]:
        spots = [spot_of(signal.ward, signal.bed or "", signal.facility) for signal in signals]
        return list(map(self._occupant, signals, spots, await admissions.read_beds(self._adt, spots)))

    def _occupant(self, signal: Signal, spot: Spot, bed: Bed) -> str | None:
        if occupancy := bed.latest(spot.facility):
            return occupancy.patient_id
        kind = "bed_without_facility" if bed.is_ambiguous and not spot.facility else "bed_unknown_to_adt"
        self._counts.count("used", kind, "^".join(filter(None, (signal.ward, signal.bed, signal.facility))))
        return None
