import subprocess
import sys

LOST = """
import signal, time
from fcapm_dask.cli import _repeat_lost_interrupts

class Interrupted:
    def __del__(self):
        raise KeyboardInterrupt

signal.signal(signal.SIGINT, signal.default_int_handler)
_repeat_lost_interrupts()
try:
    Interrupted()
    time.sleep(30)
except KeyboardInterrupt:
    print("stopped")
"""


def test_a_ctrl_c_inside_a_finalizer_still_stops_the_command():
    done = subprocess.run([sys.executable, "-c", LOST], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("stopped", "")
