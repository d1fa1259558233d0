"""Views of many patients at once, as a subscriber to a whole hospital causes them."""

from whosebeat_services.contracts.access import ADMIN
from whosebeat_services.stores.audit import audit_views, read_trail


def test_each_patient_is_recorded_once_and_a_thousand_share_a_write(on_empty_redis, monkeypatch):
    async def test(redis):
        patients, run, writes = [f"patient {number}" for number in range(2500)], redis.eval, []
        monkeypatch.setattr(redis, "eval", lambda *arguments: writes.append(1) or run(*arguments))
        await audit_views(redis, ADMIN, patients[:10], what="events")
        await audit_views(redis, ADMIN, [None, *patients, *patients], what="events")
        await audit_views(redis, ADMIN, [None], what="events")
        entries = (await read_trail(redis, "0-0", 9999, None)).entries
        assert [entry.patient_id for entry in entries] == [*patients, None]
        assert len(writes) == 5

    on_empty_redis(test)
