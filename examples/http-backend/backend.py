#!/usr/bin/env python3
"""An HTTP backend for Gatehouse, with the standard library alone.

    BACKEND_KEY=<secret> backend.py serve users.json 9000
    backend.py add users.json alice staff wiki-admins    # asks for the password

In the Caddyfile:

    backend http http://127.0.0.1:9000 {
        key main {env.BACKEND_KEY}
    }
"""
import getpass
import hashlib
import hmac
import json
import os
import sys
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

MAX_SKEW = 300  # seconds
lock = threading.Lock()
spent = {}  # the time of each recent request, by nonce


def sign(*parts):
    secret = os.environ["BACKEND_KEY"].encode()
    return hmac.new(secret, b"\n".join(parts), hashlib.sha256).hexdigest()


def is_fresh(request):
    now = time.time()
    with lock:
        for nonce in [n for n, sent in spent.items() if sent < now - MAX_SKEW]:
            del spent[nonce]
        if abs(now - request["time"]) > MAX_SKEW or request["nonce"] in spent:
            return False
        spent[request["nonce"]] = request["time"]
        return True


class Handler(BaseHTTPRequestHandler):
    timeout = 10

    def do_POST(self):
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal() or int(length) > 1 << 20:
            return self.send_error(400)
        body = self.rfile.read(int(length))
        proof = self.headers.get("Gatehouse-Proof", "").encode()
        if not hmac.compare_digest(proof, sign(b"gatehouse-request-v1", body).encode()):
            return self.send_error(401)

        request = json.loads(body)
        try:
            reply = answer(request) if is_fresh(request) else {"result": "unavailable", "detail": "stale or repeated request"}
        except (OSError, ValueError, KeyError) as error:
            reply = {"result": "unavailable", "detail": f"reading the users: {type(error).__name__}"}

        reply = json.dumps(reply).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(reply)))
        self.send_header("Gatehouse-Proof", sign(b"gatehouse-reply-v1", body, reply))
        self.end_headers()
        self.wfile.write(reply)


# The rest is about your users. Replace it.


def hashed(password, salt):
    return hashlib.scrypt(password.encode(), salt=salt.encode(), n=2**14, r=8, p=5).hex()


def load():
    return json.loads(users_file.read_bytes())  # bytes, so that UTF-16 and a byte-order mark are recognised


def set_password(name, password, **details):
    salt = os.urandom(16).hex()
    details.update(salt=salt, hash=hashed(password, salt))
    with lock:
        users = load() if users_file.exists() else {}
        users.setdefault(name, {"id": str(uuid.uuid4())}).update(details)
        draft = users_file.with_suffix(".new")
        draft.write_text(json.dumps(users, indent=2))
        draft.replace(users_file)


def answer(request):
    action, users = request["action"], load()
    if action in ("look_up", "change_password"):
        name = next((n for n, user in users.items() if user["id"] == request["id"]), None)
    else:
        name = request.get("username", "").strip().lower()
    if name not in users:
        return {"result": "reject", "reason": "unknown_user"}
    user = users[name]
    properties = {"id": user["id"], "username": name, "roles": user["roles"]}

    if action in ("look_up", "roles"):
        return {"result": "found", "user": properties}
    if action not in ("authenticate", "change_password"):
        return {"result": "unsupported"}
    if not hmac.compare_digest(hashed(request["password"], user["salt"]), user["hash"]):
        return {"result": "reject", "reason": "invalid_password"}
    if action == "authenticate":
        return {"result": "accept", "user": properties}
    if len(request["new_password"]) < 12:
        return {"result": "password_not_allowed", "message": "Use at least 12 characters."}
    set_password(name, request["new_password"])
    return {"result": "changed"}


class Server(ThreadingHTTPServer):
    request_queue_size = 64


if __name__ == "__main__":
    if len(sys.argv) < 4 or sys.argv[1] not in ("add", "serve"):
        sys.exit(__doc__)
    os.umask(0o077)
    users_file = Path(sys.argv[2])
    if sys.argv[1] == "add":
        typed = getpass.getpass() if sys.stdin.isatty() else sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
        set_password(sys.argv[3].lower(), typed, roles=sys.argv[4:])
    elif len(os.environ.get("BACKEND_KEY", "")) < 32:
        sys.exit("Set BACKEND_KEY to the key's secret, of 32 characters or more.")
    else:
        server = Server(("127.0.0.1", int(sys.argv[3])), Handler)
        print(f"http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()
