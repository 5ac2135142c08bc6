"""A webhook's receiver on loopback, and the Prefect automation that calls it."""

import json
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prefect_api import api_client


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        call = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.status == 200:
            self.server.calls.append(call)
        self.send_response(self.server.status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def receiver():
    """It keeps the `calls` that it accepted, and answers with its `status`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.calls, server.status = [], 200
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def automate(api_url, listener, plan):
    """Call the listener at each of a plan's events, as a user would set it up in the UI."""
    from prefect.blocks.webhook import Webhook

    Webhook.register_type_and_schema()  # only a server with a UI does so of itself
    with api_client(api_url) as api:
        kind = api.get("/block_types/slug/webhook").json()["id"]
        only_webhooks = {"block_schemas": {"block_type_id": {"any_": [kind]}}}
        schema = api.post("/block_schemas/filter", json=only_webhooks).json()[0]["id"]
        data = {"url": f"http://127.0.0.1:{listener.server_port}/", "method": "POST"}
        document = {"name": uuid.uuid4().hex, "block_type_id": kind, "block_schema_id": schema, "data": data}
        block = api.post("/block_documents/", json=document).raise_for_status().json()["id"]
        trigger = {"type": "event", "posture": "Reactive", "expect": ["blipflow.*"]}
        trigger["match"] = {"prefect.resource.id": f"blipflow.plan.{plan}"}
        payload = '{"event": "{{ event.event }}", "notice": "{{ event.payload.notice }}"}'
        action = {"type": "call-webhook", "block_document_id": block, "payload": payload}
        api.post("/automations/", json={"name": plan, "trigger": trigger, "actions": [action]}).raise_for_status()


def heard(listener):
    return [call["event"].removeprefix("blipflow.") for call in listener.calls]
