"""The demo's ward as it stands, for a terminal."""

from datetime import datetime

from rich.columns import Columns
from rich.console import Group, RenderableType
from rich.text import Text

from whosebeat.signal.windows import WINDOW_S
from whosebeat_services.base.escaping import printable
from whosebeat_services.client.player import Bed
from whosebeat_services.client.verdict_lines import STYLES
from whosebeat_services.contracts.events import Identity
from whosebeat_services.demo.beds import Ward
from whosebeat_services.demo.summary import NEEDS_CHECK, NOT_COMPARED, SAME_HEART, finding, minutes

_STYLES = {NEEDS_CHECK: "bold yellow", NOT_COMPARED: "blue", "poor signal": STYLES["poor_signal"]} | STYLES


class Board:
    def __init__(self, ward: Ward, title: str) -> None:
        self._ward, self._title = ward, title
        self.verdicts: dict[str, list[Identity]] = {bed.stream_id: [] for bed in ward.beds}
        self.played_s = 0.0

    def add(self, identity: Identity) -> bool:
        """Note a verdict, and say whether it is about this ward."""
        if identity.stream_id in self.verdicts:
            self.verdicts[identity.stream_id].append(identity)
        return identity.stream_id in self.verdicts

    def verdicts_due(self, start: datetime) -> int:
        """How many whole windows of the replay that began at `start` still lack a verdict."""
        due = 0
        for bed in self._ward.beds:
            verdicts = self.verdicts[bed.stream_id]
            judged_s = max(0, (verdicts[-1].time - start).total_seconds()) if verdicts else 0
            due += int((bed.recording.duration_s - judged_s + 0.001) // WINDOW_S)
        return due

    def __rich__(self) -> RenderableType:
        total_s = max(bed.recording.duration_s for bed in self._ward.beds)
        heading = f"{self._title}: {minutes(self.played_s)} of {minutes(total_s)} replayed"
        tiles = Columns([self._tile(bed) for bed in self._ward.beds], padding=(0, 2), column_first=True)
        happening = [
            Text(f"Bed {bed.bed} is in an emergency: {episode.rhythm}.", "bold")
            for bed in self._ward.beds
            if (episode := self._ward.emergencies.get(bed.stream_id))
            and episode.from_s < self.played_s <= episode.to_s
        ]
        return Group("", Text(printable(heading), "bold"), tiles, *happening)

    def _tile(self, bed: Bed) -> Text:
        verdicts = self.verdicts[bed.stream_id]
        words, style = _styled(verdicts[-1]) if verdicts else ("waiting", "dim")
        label = printable(f"{bed.bed:>2} {bed.claimed} ")
        padded = printable(words).ljust(len(NOT_COMPARED))  # So that the columns stand still.
        return Text.assemble(label, (padded, style))


def _styled(verdict: Identity) -> tuple[str, str]:
    if verdict.status == "mismatch":
        return f"MISMATCH, is {verdict.patient_id}" if verdict.patient_id else "MISMATCH", STYLES["mismatch"]
    words = finding(verdict)
    if words == SAME_HEART and verdict.same_heart_since:
        return f"same heart since {verdict.same_heart_since.astimezone():%H:%M}", "cyan"
    return words, _STYLES.get(words, "dim")
