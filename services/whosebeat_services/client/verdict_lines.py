"""Verdicts as lines for a person: one per change, one alarm per mismatch or swap, and one per check."""

from whosebeat_services.contracts.events import Identity, Swap

STYLES = {
    "confirmed": "green",
    "identified": "cyan",
    "mismatch": "bold red",
    "unknown": "magenta",
    "pending": "dim",
    "poor_signal": "yellow",
}
_ALARM_STYLE, _CHECK_STYLE = "bold white on red", "bold black on yellow"


def place(where: Identity | Swap) -> str:
    if where.bed is None:
        return f"stream {where.stream_id}"
    return f"bed {where.bed}" if where.ward is None else f"ward {where.ward} bed {where.bed}"


class VerdictLines:
    def __init__(self, every_window: bool = False) -> None:
        self._every_window = every_window
        self._shown: dict[str, tuple[str | None, ...]] = {}
        self._swaps: set[str] = set()
        self._checks: dict[str, str | None] = {}

    def describe(self, identity: Identity) -> tuple[str, str] | None:
        """Return a line and its style, or None if the verdict is no news."""
        word, style = _word(identity)
        finding = (word, identity.patient_id, identity.claimed_patient_id, identity.cause)
        changed = self._shown.get(identity.stream_id) != finding
        self._shown[identity.stream_id] = finding
        when, swap = f"{identity.time.astimezone():%H:%M:%S}", identity.swap
        begins_check = self._begins_check(identity)
        if swap and swap.id not in self._swaps:
            self._swaps.add(swap.id)
            return (
                f"{when}  ALARM swap: {place(identity)} claims {identity.claimed_patient_id} and "
                f"{place(swap)} claims {identity.patient_id}, but each carries the other's ECG",
                _ALARM_STYLE,
            )
        if begins_check:
            return (
                f"{when}  CHECK {place(identity)}: {identity.reason} Confirm that the wristband says "
                f"{identity.claimed_patient_id}, and that this patient's device feeds this stream.",
                _CHECK_STYLE,
            )
        if not (changed or self._every_window):
            return None
        return f"{when}  {place(identity)}  {word}: {identity.reason}", style

    def _begins_check(self, identity: Identity) -> bool:
        before = self._checks.get(identity.stream_id)
        self._checks[identity.stream_id] = now = identity.claimed_patient_id if identity.needs_check else None
        return now not in (None, before)


def _word(identity: Identity) -> tuple[str, str]:
    """The status and its style, where the status alone would mislead."""
    if identity.status == "poor_signal" and identity.cause == "rhythm":
        return "not compared", "dim"
    if identity.status == "unknown" and identity.same_heart_since and not identity.doubt_s:
        return f"same heart since {identity.same_heart_since.astimezone():%H:%M}", "cyan"
    return identity.status, STYLES.get(identity.status, "")
