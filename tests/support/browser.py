from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.brokers import program

FLAGS = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=[f"--{f}" for f in FLAGS.split()])
