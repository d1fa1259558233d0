"""The api's routes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from whosebeat_services.api.alarms import AlarmRoutes
from whosebeat_services.api.beds import BedRoutes
from whosebeat_services.api.checks import CheckRoutes
from whosebeat_services.api.credentials import CredentialRoutes
from whosebeat_services.api.dashboard import DashboardFiles
from whosebeat_services.api.feeds import keep_gauge_current
from whosebeat_services.api.housekeeping import enforce_retention
from whosebeat_services.api.issues import IssueRoutes
from whosebeat_services.api.patients import PatientRoutes
from whosebeat_services.api.register import RegisterRoutes
from whosebeat_services.api.streams import StreamRoutes
from whosebeat_services.api.viewings import Viewings
from whosebeat_services.api.webhooks import delivering_webhooks
from whosebeat_services.base.settings import Settings
from whosebeat_services.base.tasks import in_background
from whosebeat_services.contracts.steps import warm_up
from whosebeat_services.hosting.service import Service
from whosebeat_services.stores.patients import LiveGallery
from whosebeat_services.stores.redis_client import Redis


@asynccontextmanager
async def _alongside(redis: Redis, settings: Settings) -> AsyncIterator[None]:
    async with (
        delivering_webhooks(redis, settings),
        in_background(enforce_retention(redis, settings), keep_gauge_current(redis)),
    ):
        yield


async def build(redis: Redis, settings: Settings) -> Service:
    warm_up()
    gallery = LiveGallery(redis)
    await gallery.load()
    patients, streams, issues = PatientRoutes(redis, gallery), StreamRoutes(redis), IssueRoutes(redis)
    credentials = CredentialRoutes(redis, settings)
    viewings, files = Viewings(redis), DashboardFiles()
    beds = BedRoutes(redis, gallery, viewings)
    alarms = AlarmRoutes(redis, beds, patients, viewings)
    register = RegisterRoutes(redis, gallery, beds, patients, viewings)
    checks = CheckRoutes(redis, viewings)
    handlers = {
        "sign_in": credentials.sign_in,
        "session": credentials.session,
        "sign_out": credentials.sign_out,
        "sign_in_code": credentials.sign_in_code,
        "create_token": credentials.create_token,
        "list_tokens": credentials.list_tokens,
        "revoke_token": credentials.revoke_token,
        "export_audit": credentials.export_audit,
        "enroll": patients.enroll,
        "enroll_upload": patients.enroll_upload,
        "erase": patients.erase,
        "check": patients.check,
        "stream_status": streams.status,
        "events": streams.events,
        "search_issues": issues.search,
        "read_issue": issues.read,
        "board": beds.board,
        "bed": beds.bed,
        "list_alarms": alarms.page,
        "acknowledge": alarms.acknowledge,
        "resolve": alarms.resolve,
        "list_checks": checks.page,
        "answer_check": checks.answer,
        "check_events": streams.check_events,
        "search_patients": register.search,
        "read_patient": register.read,
        "enroll_from_bed": register.enroll_from_bed,
        "dashboard": files.serve,
        "dashboard_file": files.serve,
    }
    return Service("api", handlers=handlers, redis=redis, alongside=_alongside(redis, settings))
