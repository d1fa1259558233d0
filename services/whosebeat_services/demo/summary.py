"""What came of the demo's swap and its emergencies, as data and in words."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, TypeAlias

from whosebeat_services.client.player import Bed
from whosebeat_services.contracts.events import Identity
from whosebeat_services.demo.beds import CAUGHT_WITHIN_S, SWAP_AT_S, Episode, Ward

NEEDS_CHECK, NOT_COMPARED, SAME_HEART = "needs a check", "rhythm cannot be compared", "same heart as before"

_Timed: TypeAlias = list[tuple[float, Identity]]
"""A bed's verdicts, each with its time into the replay."""


def summarise(ward: Ward, verdicts: Mapping[str, Sequence[Identity]], start: datetime) -> dict[str, Any]:
    timed = {
        stream_id: [((verdict.time - start).total_seconds(), verdict) for verdict in of_bed]
        for stream_id, of_bed in verdicts.items()
    }
    first, second = ward.swapped
    swapped = [_catch(bed, other, timed[bed.stream_id]) for bed, other in ((first, second), (second, first))]
    others = [verdicts[bed.stream_id] for bed in ward.beds if bed is not first and bed is not second]
    true_claims = [
        (bed, at_s, verdict)
        for bed in ward.beds
        for at_s, verdict in timed[bed.stream_id]
        if at_s <= SWAP_AT_S or (bed is not first and bed is not second)
    ]
    return {
        "swap_caught": all(
            bed["named_after_s"] is not None and bed["named_after_s"] <= CAUGHT_WITHIN_S for bed in swapped
        ),
        "swapped_beds": swapped,
        "emergencies": [
            _emergency(bed, episode, timed[bed.stream_id])
            for bed in ward.beds
            if (episode := ward.emergencies.get(bed.stream_id))
        ],
        "other_beds": len(others),
        "other_verdicts": dict(Counter(verdict.status for bed in others for verdict in bed).most_common()),
        "other_findings": dict(Counter(finding(verdict) for bed in others for verdict in bed).most_common()),
        "other_beds_with_mismatch": sum(any(one.status == "mismatch" for one in bed) for bed in others),
        "false_alarms": _first_of_each_bed([one for one in true_claims if one[2].status == "mismatch"]),
        "checks": _first_of_each_bed([one for one in true_claims if one[2].needs_check]),
    }


def summary_lines(summary: dict[str, Any]) -> Iterator[str]:
    enrolled = summary["enrolled"]
    yield f"Patients who were enrolled: {enrolled}." if enrolled else "Nobody was enrolled."
    yield "The swap was caught." if summary["swap_caught"] else "The swap was NOT caught in time."
    for bed in summary["swapped_beds"]:
        yield f"  bed {bed['bed']} claims {bed['claimed']} and carries {bed['carries']}: {_outcome(bed)}"
    if emergencies := summary["emergencies"]:
        kind = "simulated" if summary["simulated"] else "real"
        alarmed = sum(one["alarm"] for one in emergencies)
        if len(emergencies) == 1:
            yield f"The {kind} emergency raised {'a FALSE ALARM' if alarmed else 'no alarm'}."
        elif alarmed:
            yield f"{alarmed} of the {len(emergencies)} {kind} emergencies raised a FALSE ALARM."
        else:
            yield f"The {len(emergencies)} {kind} emergencies raised no alarm."
    for one in emergencies:
        outcome = "FALSE ALARM" if one["alarm"] else "no alarm, but a check" if one["check"] else "no alarm"
        windows = ", ".join(f"{count} {name}" for name, count in one["findings"].items())
        yield (
            f"  bed {one['bed']}, {one['claimed']}, from {minutes(one['from_s'])}: {one['rhythm']}; "
            f"{outcome}; windows: {windows}"
        )
    if emergencies:
        advised = [one for one in emergencies if one["advice"]]
        yield f"Emergencies with advice about noise or electrodes: {len(advised)}."
        for one in advised:
            yield f"  bed {one['bed']}, {one['claimed']}: {one['advice']}"
    if total := sum(summary["other_findings"].values()):
        shares = ", ".join(f"{count / total:.1%} {name}" for name, count in summary["other_findings"].items())
        yield f"The {summary['other_beds']} beds that were not swapped, {total} windows: {shares}."
    for words, key in (("a false alarm", "false_alarms"), ("a needless check of the wristband", "checks")):
        yield f"Beds with {words}: {len(summary[key])}."
        for one in summary[key]:
            yield f"  bed {one['bed']}, {one['claimed']}, at {minutes(one['at_s'])}: {one['reason']}"


def finding(verdict: Identity) -> str:
    """A verdict in a few plain words."""
    if verdict.needs_check:
        return NEEDS_CHECK
    if verdict.cause == "rhythm":
        return NOT_COMPARED
    if verdict.status == "unknown":
        return SAME_HEART if verdict.same_heart_since else "not known yet"
    return verdict.status.replace("_", " ")


def minutes(time_s: float) -> str:
    return f"{int(time_s // 60)}:{int(time_s % 60):02}"


def _catch(bed: Bed, other: Bed, verdicts: _Timed) -> dict[str, Any]:
    since = [(at_s - SWAP_AT_S, verdict) for at_s, verdict in verdicts if at_s > SWAP_AT_S]
    alarms = [(delay_s, verdict) for delay_s, verdict in since if verdict.status == "mismatch"]
    return {
        "bed": bed.bed,
        "claimed": bed.claimed,
        "carries": other.claimed,
        "named_after_s": next((delay_s for delay_s, one in alarms if one.patient_id == other.claimed), None),
        "alarm_after_s": next((delay_s for delay_s, _ in alarms), None),
        "check_after_s": next((delay_s for delay_s, one in since if one.needs_check), None),
    }


def _outcome(bed: dict[str, Any]) -> str:
    if bed["named_after_s"] is not None:
        return f"mismatch, naming {bed['carries']}, after {bed['named_after_s']:.0f} s"
    if bed["alarm_after_s"] is not None:
        return f"mismatch after {bed['alarm_after_s']:.0f} s, but never named"
    return "no alarm" + (
        "" if bed["check_after_s"] is None else f"; a check after {bed['check_after_s']:.0f} s"
    )


def _emergency(bed: Bed, episode: Episode, verdicts: _Timed) -> dict[str, Any]:
    """An alarm or a check that comes as the patient recovers is the emergency's too."""
    from_onset = [verdict for at_s, verdict in verdicts if at_s > episode.from_s]
    during = [verdict for at_s, verdict in verdicts if episode.from_s < at_s <= episode.to_s]
    return {
        "bed": bed.bed,
        "claimed": bed.claimed,
        **vars(episode),
        "alarm": any(verdict.status == "mismatch" for verdict in from_onset),
        "check": any(verdict.needs_check for verdict in from_onset),
        "findings": dict(Counter(map(finding, during)).most_common()),
        "advice": next((verdict.reason for verdict in during if _blames_the_signal(verdict)), None),
    }


def _blames_the_signal(verdict: Identity) -> bool:
    # A fault of one lead among several has no `cause`, and shows only in the reason.
    return verdict.cause not in (None, "rhythm") or "electrode" in verdict.reason


def _first_of_each_bed(found: list[tuple[Bed, float, Identity]]) -> list[dict[str, Any]]:
    firsts: dict[str, dict[str, Any]] = {}
    for bed, at_s, verdict in found:
        entry = {"bed": bed.bed, "claimed": bed.claimed, "at_s": at_s, "reason": verdict.reason}
        firsts.setdefault(bed.stream_id, entry)
    return list(firsts.values())
