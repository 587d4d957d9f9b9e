"""A real broker and a real HTTP server, on loopback, for synthetic meters."""

import asyncio
import getpass
import os
import shutil
import ssl
import subprocess
from contextlib import asynccontextmanager

import pytest
from aiohttp import web
from paho.mqtt import publish

from tests.processes import free_address
from valleyfill import certs

SECRET = "s3cret"


def make_certificates(folder):
    """Gives the files of the authority, and of the server's certificate and key."""
    certs.init(folder, ["127.0.0.1"])
    return folder / "ca.pem", folder / "server" / "cert.pem", folder / "server" / "key.pem"


class Broker:
    """Its user is `site`. It has TLS at `address`, and the meter publishes at another port."""

    def __init__(self, folder):
        self._program = shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")
        if not self._program:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("no mosquitto on PATH")
        self.address, self.plain_address = free_address(), free_address()
        self.ca, certificate, key = make_certificates(folder / "certs")
        self._config, passwords = folder / "mosquitto.conf", folder / "passwords"
        subprocess.run(
            ["mosquitto_passwd", "-c", "-b", passwords, "site", f"{SECRET}/#"], check=True
        )
        self._port = int(self.plain_address.split(":")[1])
        self._config.write_text(
            f"user {getpass.getuser()}\npassword_file {passwords}\nconnection_messages false\n"
            f"listener {self._port} 127.0.0.1\n"
            f"listener {self.address.split(':')[1]} 127.0.0.1\n"
            f"certfile {certificate}\nkeyfile {key}\n"
        )

    @asynccontextmanager
    async def running(self):
        process = await asyncio.create_subprocess_exec(
            self._program, "-c", self._config, stderr=subprocess.PIPE
        )
        try:
            await process.stderr.readuntil(b" running\n")
            yield
        finally:
            process.kill()
            await process.communicate()

    def publish(self, payload, retain=False):
        auth = {"username": "site", "password": f"{SECRET}/#"}
        publish.single("site/power", payload, 1, retain, "127.0.0.1", self._port, auth=auth)


@asynccontextmanager
async def http_server(handler, certificate=None, key=None):
    """Gives its address."""
    context, address = None, free_address()
    if certificate:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(certificate, key)
    runner = web.ServerRunner(web.Server(handler, handler_cancellation=True), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", int(address.split(":")[1]), ssl_context=context).start()
    try:
        yield address
    finally:
        await runner.cleanup()
