"""Leads by their ISO/IEEE 11073 codes, as FHIR, HL7 and DICOM carry them."""

from whosebeat.leads import CHEST_LEADS, STANDARD_LEADS, canonical_lead

GENERIC_ECG = 131328
"""`MDC_ECG_ELEC_POTL`: an ECG of no stated lead."""

LEAD_BY_NUMBER = {1: "I", 2: "II", 61: "III", 62: "aVR", 63: "aVL", 64: "aVF"} | dict(
    enumerate(CHEST_LEADS, start=3)
)
"""SCP-ECG's numbers. Every family of 11073 codes adds them to its own base."""
LEAD_BY_CODE = {GENERIC_ECG + number: lead for number, lead in LEAD_BY_NUMBER.items()}
_LEAD_BASE = 131072  # `MDC_ECG_LEAD_*`


def lead_of(code: int | str) -> str | None:
    """The standard lead that a code (131330) or a name (`MDC_ECG_ELEC_POTL_II`) stands for, if any."""
    text = str(code).strip()
    if text.isascii() and text.isdigit() and len(text) < 10:
        return LEAD_BY_CODE.get(int(text)) or LEAD_BY_NUMBER.get(int(text) - _LEAD_BASE)
    return lead if text and (lead := canonical_lead(text)) in STANDARD_LEADS else None


def is_ecg_code(code: int | str) -> bool:
    text = str(code).strip()
    if text.isascii() and text.isdigit() and len(text) < 10:
        return _LEAD_BASE <= int(text) < GENERIC_ECG + 256
    return text.upper().startswith(("MDC_ECG_ELEC_POTL", "MDC_ECG_LEAD"))


def contradiction(lead: str | None, name: str) -> str | None:
    """Say so if a channel's code stands for one lead and its name for another."""
    named = lead_of(name)
    return f"has a channel coded as {lead} but named {named}" if lead and named and lead != named else None
