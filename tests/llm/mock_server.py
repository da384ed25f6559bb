"""A stand-in on loopback for a server that speaks OpenAI's chat completions."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "sk-a-key-for-these-tests"
MODEL = "mock-1"
TEMPLATE = "Is it negative or positive? {text}"
ANSWERS = ["negative", "positive"]


def mood(text):
    return int(text.count("good") >= text.count("bad"))


def completion(content, finish_reason="stop", **message):
    choice = {
        "index": 0,
        "finish_reason": finish_reason,
        "message": {"role": "assistant", "content": content},
    }
    choice["message"] |= message
    return 200, {"id": "1", "object": "chat.completion", "created": 0, "model": MODEL, "choices": [choice]}


def error(status, message, code=None):
    return status, {"error": {"message": message, "type": "error", "code": code}}


def usual_reply(text):
    """It refuses a text with "forbidden" in it, and rambles on one with "puzzling"."""
    if "forbidden" in text:
        return completion(None, refusal="I can't help with that.")
    return completion("It depends." if "puzzling" in text else f"{ANSWERS[mood(text)].title()}.")


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = -1  # one packet for each reply

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        text, key = request["messages"][-1]["content"].partition("? ")[2], self.headers["Authorization"]
        self.server.requests.append(request)
        self.server.texts.append(text)
        if key != f"Bearer {KEY}":
            reply = error(401, f"Incorrect API key provided: {key}", "invalid_api_key")
        elif request["model"] != MODEL or self.path != "/v1/chat/completions":
            reply = error(404, f"The model {request['model']} does not exist", "model_not_found")
        else:
            reply = self.server.reply(text)
        if reply is None:
            self.close_connection = True
            return
        body = json.dumps(reply[1]).encode()
        self.send_response(reply[0])
        for name, value in {
            "Content-Type": "application/json",
            "Content-Length": len(body),
            "retry-after-ms": 1,
        }.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *args):
        pass


@contextmanager
def running():
    """The server's `reply` maps a text to a status and a body, or to None to hang up. `texts` is its log."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.reply, server.requests, server.texts = usual_reply, [], []
        server.url = f"http://127.0.0.1:{server.server_port}/v1"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
