from types import SimpleNamespace

import pytest

from whosebeat.matching.following.others import Other
from whosebeat.matching.following.stays import Stay
from whosebeat.matching.following.stream_state import StreamState
from whosebeat.matching.following.weighing import Weighing


@pytest.mark.parametrize(("stay", "windows"), [(None, 1), (Stay(), 2)])
def test_two_look_alikes_add_up_only_against_a_patient_who_is_known(stay, windows):
    now = SimpleNamespace(state=StreamState("p"))
    weighing = Weighing(now, "p", SimpleNamespace(stay=stay, enrolled=[]))
    for name in ("first", "second"):
        weighing.note_other(Other(name, 100.0))
    assert (now.state.other_id, now.state.other.windows) == ("second", windows)
