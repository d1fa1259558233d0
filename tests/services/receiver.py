"""A subscriber's web server on loopback, which checks signatures with the Standard Webhooks library."""

import base64
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from standardwebhooks import Webhook

SECRET = "whsec_" + base64.b64encode(b"a secret that only these tests use").decode()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        data = self.rfile.read(int(self.headers["Content-Length"]))
        event = Webhook(SECRET).verify(data, dict(self.headers))
        status = self.server.answers.pop(0) if self.server.answers else 204
        if self.server.failing_on and event["type"].startswith(self.server.failing_on):
            status = 500
        self.server.attempts.append((self.path, status, event))
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


class Receiver(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/alarms"
        self.answers, self.attempts = [], []
        self.failing_on = None

    def taken(self):
        return [event for _, status, event in self.attempts if status == 204]


@contextmanager
def receiving():
    with Receiver() as receiver:
        threading.Thread(target=receiver.serve_forever, args=(0.05,), daemon=True).start()
        yield receiver
        receiver.shutdown()
