"""TensorBoard on loopback, and a headless Chromium that can reach no other host."""

import ctypes
import fcntl
import os
import re
import shutil
import socket
import struct
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

PATIENCE = 90
MISSING = [name for name in ("chromium", "chromedriver") if not shutil.which(name)]
_FLAGS = [
    *("--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1400,1000"),
    *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
    *("--disable-background-networking", "--disable-component-update", "--disable-breakpad", "--no-pings"),
]
_CLONE_NEWNET, _SIOCSIFFLAGS, _IFF_UP = 0x40000000, 0x8914, 1


@contextmanager
def loopback_only():
    """Where Linux allows it, as for root, this thread and what it starts get a network with nothing else.

    No flag stops Chromium from asking the kernel for a route to a public IPv6 address.
    """
    if sys.platform != "linux":
        yield
        return
    libc = ctypes.CDLL(None)
    with Path("/proc/thread-self/ns/net").open("rb") as usual:
        is_private = libc.unshare(_CLONE_NEWNET) == 0
        try:
            if is_private:
                with socket.socket() as handle:
                    fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
            yield
        finally:
            assert not is_private or libc.setns(usual.fileno(), _CLONE_NEWNET) == 0


@contextmanager
def tensorboard(logdir, log, fast, reload_seconds=1):
    """Gives the address. fast: with the Rust loader, or else with the Python one."""
    flags = {
        "logdir": logdir,
        "host": "127.0.0.1",
        "port": 0,
        "reload_interval": reload_seconds,
        "load_fast": fast,
    }
    command = [sys.executable, "-m", "tensorboard.main"]
    command += [
        f"--{key}={str(value).lower() if key == 'load_fast' else value}" for key, value in flags.items()
    ]
    with log.open("w") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            deadline = time.monotonic() + PATIENCE
            while not (address := re.search(r"http://127\.0\.0\.1:\d+/", log.read_text())):
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.05)
            yield address[0]
        finally:
            process.terminate()


@contextmanager
def chromium():
    """Start TensorBoard inside the `with`. Given both programs, Selenium downloads and reports nothing."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in _FLAGS:
        options.add_argument(flag)
    direct = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    with loopback_only(), patch.dict(os.environ, direct, clear=True):
        service = webdriver.ChromeService(shutil.which("chromedriver"))
        with webdriver.Chrome(options, service) as browser:
            yield browser


def wait(browser, condition):
    """The first true value of a JavaScript expression."""
    return WebDriverWait(browser, PATIENCE, 0.05).until(
        lambda _: browser.execute_script(f"return {condition}"), condition
    )


def open_tab(browser, address):
    """Leaves the browser inside the tab's frame."""
    browser.get(f"{address}#torchtwr")
    browser.switch_to.frame(wait(browser, "document.querySelector('iframe[src$=torchtwr]')"))
