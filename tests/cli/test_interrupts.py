"""A signal ends a command and lets it clean up, in whatever code it arrives."""

import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

PROGRAM = """
import atexit, signal, sys, time
from lddmm_torch.cli import app

def send():
    signal.raise_signal(int(sys.argv[1]))
    time.sleep(0.01)

class Finalised:
    def __del__(self):
        send()

def finaliser():
    Finalised()

def bare_except():
    try:
        send()
    except BaseException:
        pass

def loading():
    import library

def main():
    try:
        globals()[sys.argv[2]]()
        time.sleep(30)
        print("went on")
    finally:
        time.sleep(0.3)
        print("cleaned up")

signal.signal(int(sys.argv[1]), signal.SIG_DFL)
atexit.register(lambda: time.sleep(0.15) or print("ended"))  # Python's own exit takes a while, as with torch
app.main = main
app.run()
"""


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("place", ["send", "finaliser", "bare_except", "loading"])
def test_no_signal_is_lost_and_none_cuts_the_clean_up_short(tmp_path, place, sent):
    (tmp_path / "library.py").write_text("import __main__\n__main__.send()\nprint('loaded')")
    run = subprocess.run([sys.executable, "-c", PROGRAM, str(int(sent)), place], cwd=tmp_path, capture_output=True)
    assert run.returncode == 128 + sent and not run.stderr
    assert run.stdout.decode().splitlines() == ["loaded"] * (place == "loading") + ["cleaned up", "ended"]
