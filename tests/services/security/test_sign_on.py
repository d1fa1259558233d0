"""Sign-on in Chromium, against oidc-provider. The api runs in this process, so that a test can set it up."""

import base64
import json
import logging
import time
from contextlib import asynccontextmanager
from datetime import datetime

import pytest
from anyio.from_thread import start_blocking_portal
from playwright.sync_api import expect, sync_playwright
from yarl import URL

from accessibility import assert_accessible
from callers import bearer
from harness import TOKEN
from hospital_provider import CLIENT_SECRET, providing
from whosebeat_services.api.service import build
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.sealing import seal, unseal
from whosebeat_services.base.settings import LOOPBACK, Settings
from whosebeat_services.hosting.http_server import listen, serve_http
from whosebeat_services.local.catalog import check_connections
from whosebeat_services.local.processes import free_port
from whosebeat_services.local.redis_server import local_redis
from whosebeat_services.stores.redis_client import connect

SIGN_ON = "Sign in with your hospital account"
ATTEMPT = "whosebeat_sign_on"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]

expect.set_options(timeout=45_000)  # The default of 5 s is too short on a busy machine.


class Site:
    def __init__(self, portal, redis_url, url, issuer):
        self._portal, self._redis_url, self.url, self.issuer = portal, redis_url, url, issuer

    @asynccontextmanager
    async def _serving(self, settings, port):
        async with await connect(self._redis_url) as redis:
            with listen(LOOPBACK, port or URL(self.url).port, "--port") as listener:
                async with serve_http(await build(redis, settings), listener, settings, {}):
                    yield

    def api(self, port=None, **changes):
        usual = {"public_url": self.url, "oidc_issuer": self.issuer, "oidc_client_id": "public"}
        settings = Settings(admin_token=TOKEN, session_hours=9, **usual | changes)
        return self._portal.wrap_async_context_manager(self._serving(settings, port))


@pytest.fixture(scope="module")
def site(node, tmp_path_factory):
    url = f"http://{LOOPBACK}:{free_port()}"
    with (
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(local_redis(tmp_path_factory.mktemp("sign-on"))) as (redis_url, _),
        providing(f"{url}/sign-on/callback") as issuer,
    ):
        yield Site(portal, redis_url, url, issuer)


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser, site):
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda sent: sent.url.startswith((site.url, site.issuer)) or faults.append(sent.url))
    yield page
    page.close()
    assert not faults


def sign_on(page, user, button="Log in"):
    page.get_by_role("button", name=SIGN_ON).click()
    page.get_by_label("User").fill(user)
    page.get_by_role("button", name=button).click()


def way_back(page, site, user):
    """Log in with the browser's cookies, and return the address that the provider sends it back to."""
    page.context.clear_cookies()
    login = page.request.get(f"{site.url}/sign-on/start").url
    resume = page.request.post(login, form={"user": user}, max_redirects=0).headers["location"]
    return URL(page.request.get(resume, max_redirects=0).headers["location"])


def outcome(page, url, **headers):
    response = page.request.get(str(url), max_redirects=0, headers=headers)
    assert ("whosebeat_session" in response.headers.get("set-cookie", "")) == (
        response.headers["location"].endswith("=done")
    )
    return response.headers["location"].partition("/#sign-on=")[2]


def cookie(page, name):
    return next(one for one in page.context.cookies() if one["name"] == name)


def session(page, site):
    return page.request.get(f"{site.url}/v1/session").json()


def test_a_nurse_signs_on_for_a_shift_and_the_next_one_is_asked_who_they_are(page, site, caplog):
    caplog.set_level(logging.DEBUG)
    visited = []
    page.on("request", lambda sent: visited.append(URL(sent.url)))
    with site.api(oidc_client_id="confidential", oidc_client_secret=CLIENT_SECRET):
        page.goto(f"{site.url}/#/alarms")
        expect(page.get_by_role("button", name=SIGN_ON)).to_be_focused()
        sign_on(page, "ada")
        expect(page.locator("#who")).to_have_text("Ada Okafor")
        assert page.url == f"{site.url}/#/alarms"
        ada, kept = session(page, site), cookie(page, "whosebeat_session")
        assert (ada["role"], ada["wards"]) == ("clinician", ["4b"])
        left_s = datetime.fromisoformat(ada["expires_at"]).timestamp() - time.time()
        assert left_s / 3600 == pytest.approx(9, abs=0.1)
        assert (kept["httpOnly"], kept["sameSite"]) == (True, "Strict")
        assert page.request.delete(f"{site.url}/v1/session").status == 403, "it needs the CSRF token"

        page.get_by_role("button", name="Sign out").click()
        sign_on(page, "ben")
        expect(page.locator("#who")).to_have_text("Ben Ito")
        ben = session(page, site)
        assert (ben["role"], ben["wards"]) == ("viewer", ["icu"]), "userinfo only fills the ID token's gaps"
        trail = page.request.get(f"{site.url}/v1/audit", headers=bearer(TOKEN)).json()["entries"]
    acts = [(one["action"], one["credential"]) for one in trail if one["action"].startswith("sign")]
    assert acts[-3:] == [("sign_in", "oidc:ada"), ("sign_out", "oidc:ada"), ("sign_in", "oidc:ben")]
    first, second = (url.query["code"] for url in visited if url.path == "/sign-on/callback")
    for secret in (first, second, CLIENT_SECRET, "eyJ"):
        assert secret not in caplog.text + json.dumps(trail)


def test_a_refusal_is_put_in_plain_words_and_another_account_can_be_tried(page, site):
    with site.api():
        page.goto(f"{site.url}/#/patients")
        sign_on(page, "", "Cancel")
        expect(page.get_by_text("did not let you in")).to_be_visible()
        sign_on(page, "porter")
        expect(page.get_by_text("Your account has no role")).to_be_visible()
        sign_on(page, "cy")
        expect(page.locator("#who")).to_have_text("Ada Okafor")
        assert page.url == f"{site.url}/#/patients"


def test_a_token_still_signs_in_while_the_provider_is_down(page, site):
    with site.api(oidc_issuer=f"http://{LOOPBACK}:{free_port()}"):
        page.goto(site.url)
        page.get_by_role("button", name=SIGN_ON).click()
        expect(page.get_by_text("sign-on does not answer")).to_be_visible()
        page.get_by_text("Use an access token").click()
        assert_accessible(page, 360)
        page.get_by_label("Access token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page.get_by_role("button", name="Sign out")).to_be_visible()


def test_an_answer_counts_once_in_the_browser_that_asked_and_at_any_replica(page, site):
    with site.api(), site.api(port := free_port()):
        back = way_back(page, site, "ada")
        began = f"{ATTEMPT}={cookie(page, ATTEMPT)['value']}"
        for other_browser in ("none=1", f"{ATTEMPT}=00", began[:-2]):
            assert outcome(page, back, cookie=other_browser) == "expired"
        assert outcome(page, back.update_query(state="é")) == "expired"
        assert outcome(page, back.update_query(iss=site.url)) == "invalid"
        assert outcome(page, back.without_query_params("iss")) == "invalid"
        assert outcome(page, back.with_port(port)) == "done"
        assert outcome(page, back, cookie=began) == "expired"


def test_a_wrong_verifier_nonce_time_or_account_opens_no_session(page, site, caplog):
    cases = [
        ("ada", {"verifier": "x" * 43}, "expired", "refused the code (invalid_grant)"),
        ("ada", {"nonce": "another"}, "invalid", "nonce"),
        ("ada", {"begun_s": time.time() - 601}, "expired", "took too long"),
        ("remembered", {}, "invalid", "earlier login"),
        ("monitor", {}, "no_role", "no staff role"),
        ("agency", {}, "no_ward", "no ward"),
    ]
    with site.api():
        for user, changes, problem, cause in cases:
            back = way_back(page, site, user)
            attempt = json.loads(unseal(base64.b16decode(cookie(page, ATTEMPT)["value"]), ATTEMPT))
            changed = base64.b16encode(seal(json.dumps(attempt | changes).encode(), ATTEMPT)).decode()
            assert outcome(page, back, cookie=f"{ATTEMPT}={changed}") == problem
            assert cause in caplog.messages[-1]


def test_a_wrong_client_secret_is_named_in_the_log(page, site, caplog):
    with site.api(oidc_client_id="confidential", oidc_client_secret="mistyped"):
        assert outcome(page, way_back(page, site, "ada")) == "invalid"
    assert "invalid_client" in caplog.text


def test_behind_a_proxy_only_the_setting_says_where_to_come_back_to(page, site):
    public = f"https://{LOOPBACK}:{free_port()}"
    with site.api(public_url=f"{public}/"):
        headers = {"X-Forwarded-Host": "other.invalid"}
        sent = page.request.get(f"{site.url}/sign-on/start", max_redirects=0, headers=headers).headers
    assert URL(sent["location"]).query["redirect_uri"] == f"{public}/sign-on/callback"
    assert sent["set-cookie"].startswith("__Host-") and "Secure" in sent["set-cookie"]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"public_url": None}, "PUBLIC_URL"),
        ({"public_url": "http://ward.invalid"}, "PUBLIC_URL"),
        ({"public_url": "https://ward.invalid/ecg"}, "PUBLIC_URL"),
        ({"oidc_issuer": None}, "OIDC_ISSUER"),
        ({"oidc_client_id": None, "oidc_client_secret": "s"}, "OIDC_CLIENT_ID"),
    ],
)
def test_half_a_set_up_is_refused_at_the_start(changes, named):
    whole = {"public_url": "https://ward.invalid", "oidc_issuer": "https://id.invalid", "oidc_client_id": "c"}
    check_connections("api", Settings(**whole))
    with pytest.raises(OperationError, match=named):
        check_connections("api", Settings(**whole | changes))
