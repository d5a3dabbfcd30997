"""Adds rising numbers to a set through one host, and prints what became of each. It runs inside the cluster.

Like a simple client, it keeps its connection through error replies, and connects again only when that breaks. It reads
the password from standard input, and stops when that closes or after ten minutes.
"""

import itertools
import select
import socket
import ssl
import sys
import time
from collections.abc import Iterator


def request(*words: str) -> bytes:
    return f"*{len(words)}\r\n".encode() + b"".join(f"${len(word.encode())}\r\n{word}\r\n".encode() for word in words)


def connect(host: str, tls: bool) -> socket.socket:
    plain, context = socket.create_connection((host, 6379), timeout=1), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # Certificates are for the scenario to check.
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context.wrap_socket(plain) if tls else plain


def converse(connection: socket.socket, key: str, password: str, numbers: Iterator[int]) -> None:
    with connection, connection.makefile("rb") as replies:
        connection.settimeout(5)
        connection.sendall(request("AUTH", password))
        if replies.readline() != b"+OK\r\n":
            raise ConnectionError
        print("connected", flush=True)
        for number in numbers:
            connection.sendall(request("SADD", key, str(number)))
            reply = replies.readline()
            if not reply:
                raise ConnectionError
            print(f"acknowledged {number}" if reply == b":1\r\n" else f"refused {reply.decode().strip()}", flush=True)


def main(host: str, key: str, tls: str = "") -> None:
    password, deadline = sys.stdin.readline().rstrip("\n"), time.monotonic() + 900

    def goes_on(_: object = None) -> bool:
        """Also sets the pace."""
        return not select.select([sys.stdin], [], [], 0.02)[0] and time.monotonic() < deadline

    numbers = itertools.takewhile(goes_on, itertools.count())
    while goes_on():
        try:
            converse(connect(host, bool(tls)), key, password, numbers)
        except OSError:
            continue


if __name__ == "__main__":
    main(*sys.argv[1:])
