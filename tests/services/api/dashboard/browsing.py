"""A hospital to look at, and what a user does in the browser."""

from contextlib import ExitStack

from playwright.sync_api import expect

from admitting import message, send_hl7
from callers import issue
from harness import TOKEN, bodies, eventually, running
from whosebeat.signal.synthetic import simulate_ecg

MLLP = ("--mllp-port", "0", "--mllp-allow", "127.0.0.1")
HOSTILE = "<img src=x onerror=alert(1)>"
# Notes the peak of each chime. The sound itself is still made.
_LISTENER = """{
    window.chimes = [];
    const swell = AudioParam.prototype.linearRampToValueAtTime;
    AudioParam.prototype.linearRampToValueAtTime = function (peak, at) {
        chimes.push(peak);
        return swell.call(this, peak, at);
    };
}"""


class Hospital:
    def __init__(self, folder):
        self._folder, self._stack, self._clocks, self._port = folder, ExitStack(), {}, "0"

    def start(self):
        self.system = self._stack.enter_context(
            running(self._folder, "--port", self._port, *MLLP, "--silent-wards", "trial")
        )
        self.url = self.system.services["api"]
        self._port = self.url.rpartition(":")[2]

    def stop(self):
        self._stack.close()

    def play(self, ward, bed, claimed, heart, seconds, chunk_s=10, after_s=0, **options):
        at_s = self._clocks.get((ward, bed), 0) + after_s
        self._clocks[ward, bed] = at_s + seconds
        rec, stream_id = simulate_ecg(heart, at_s + seconds, **options).slice(at_s), f"{ward}/{bed}"
        self.system.send(stream_id, bodies(rec, chunk_s, at_s, patient_id=claimed, ward=ward, bed=bed))
        eventually(lambda: (self.system.status(stream_id) or {}).get("time_s") == at_s + seconds)

    def admit(self, patient_id, name, ward, bed):
        assert send_hl7(self.system, [message("A01", patient_id, f"{ward}^^{bed}", name=name)]) == ["AA"]

    def enrollments(self, patient_id):
        return self.system.request("api", "GET", f"/v1/patients/{patient_id}")[1].get("enrollments", [])


def sign_in(page, hospital, role, ward):
    page.goto(hospital.url)
    token = TOKEN if role == "admin" else issue(hospital.system, role, [ward], name="Night nurse")["token"]
    page.get_by_label("Access token").fill(token)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def tab_to(page, text):
    for _ in range(30):
        page.keyboard.press("Tab")
        if text in page.evaluate(
            "document.activeElement.matches('a, button') ? document.activeElement.innerText : ''"
        ):
            return
    raise AssertionError(f"the keyboard cannot reach {text}")


def listen(page):
    page.add_init_script(_LISTENER)


def chimes(page):
    return page.evaluate("chimes")
