import json
import uuid

from hypothesis import given
from hypothesis import strategies as st

from whosebeat_services.contracts.events import derive_id


@given(st.text(st.characters(codec="utf-8", min_codepoint=32)), st.integers(0, 2**53))
def test_an_id_is_the_uuid_that_the_first_release_gave(text, number):
    name = json.dumps([text, number], separators=(",", ":"), ensure_ascii=False)
    assert derive_id(text, number) == str(uuid.uuid5(uuid.UUID("6f0d1c52-7c0e-4b1e-9a55-3f1f6b7a9e21"), name))
