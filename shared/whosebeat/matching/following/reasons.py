"""Verdicts in words that a nurse can act on."""

TOO_EARLY = "It is too early to say whose ECG this is."
NOBODY = "The ECG is no clear match for any enrolled patient."
RHYTHM = "The rhythm cannot be compared."
CHECK = "Check the wristband, and that this patient's device feeds this bed."


def matches(patient_id: str) -> str:
    return f"The ECG matches {patient_id}."


def mismatch(claimed: str, likelier: str | None, doubt_s: float) -> str:
    finding = f"It is more like {likelier}'s." if likelier else "No other patient clearly fits."
    return (
        f"The ECG has not matched {claimed} for {_span(doubt_s)}. {finding} "
        "Check the wristband, and which monitor the cable goes to."
    )


def undecided(claimed: str, doubt_s: float, *, changed: bool) -> str:
    if changed:
        return f"The ECG has looked different for {_span(doubt_s)}; it may or may not be {claimed}'s."
    return f"After {_span(doubt_s)}, the ECG neither confirms nor rules out {claimed}."


def same_heart(claimed: str, *, enrolled: bool) -> str:
    why = (
        f"The enrollment of {claimed} does not show"
        if enrolled
        else f"{claimed} is not enrolled, so nothing shows"
    )
    return f"It is the same heart as before. {why} who it is."


def new_name(claimed: str) -> str:
    return f"The name changed to {claimed}, but the heart is the same as before."


def not_enrolled(claimed: str, match: str | None) -> str:
    finding = f" The ECG matches {match}; check the wristband." if match else ""
    return f"{claimed} is not enrolled, so the claim cannot be checked.{finding}"


def no_common_lead(claimed: str, enrolled: tuple[str, ...], present: tuple[str, ...]) -> str:
    return (
        f"{claimed} is enrolled on {', '.join(enrolled)}, but this signal has {', '.join(present)}. "
        "Enroll the patient on these leads."
    )


def reversed_electrodes(description: str, patient_id: str) -> str:
    return f"{description}, now or earlier; put right, the ECG fits {patient_id}. Check the electrodes."


def _span(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
