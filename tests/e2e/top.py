"""Drives `creel top` on a terminal, and checks that each way out restores that."""

import fcntl
import os
import select
import signal
import struct
import subprocess
import sys
import termios
import time

import pyte

master, slave = os.openpty()
fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
before = termios.tcgetattr(slave)
screen = pyte.Screen(100, 24)
stream = pyte.ByteStream(screen)
written = b""


def until(check):
    global written
    deadline = time.monotonic() + 90
    while not check("\n".join(screen.display)):
        assert time.monotonic() < deadline, "\n".join(screen.display)
        if select.select([master], [], [], 0.05)[0]:
            chunk = os.read(master, 65536)
            written += chunk
            stream.feed(chunk)


def start():
    global written
    written = b""
    screen.reset()
    top = subprocess.Popen([sys.argv[1], "top"], stdin=slave, stdout=slave, stderr=slave, start_new_session=True,
                           preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0))
    until(lambda shown: "family" in shown and "main" in shown)
    assert termios.tcgetattr(slave) != before
    return top


def is_restored(top):
    until(lambda _: top.poll() is not None and b"\x1b[?1049l" in written)
    assert termios.tcgetattr(master) == before and not screen.cursor.hidden and b"\x1b[?2004l" in written


top = start()
os.write(master, b"/mai\r")
until(lambda shown: "family" not in shown)
until(lambda _: b"\x1b[?2004h" in written)
os.write(master, b"\x1b[200~pasted keys do nothing: q\x1b[201~mhello \x1b[200~quokka\x1b[201~\r")
until(lambda shown: "echo: hello quokka" in shown and "120" in shown)
os.write(master, b"p")
until(lambda shown: any(line.startswith("main") and "paused" in line for line in shown.splitlines()))
os.write(master, b"q")
is_restored(top)

top = start()
os.write(master, b"\x03")
is_restored(top)
for number in [signal.SIGTERM, signal.SIGHUP, signal.SIGINT]:
    top = start()
    top.send_signal(number)
    is_restored(top)
