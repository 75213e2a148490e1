"""Answers `creel setup` in a terminal, first with a wrong key and then with the right one, and prints the screen."""

import os
import pty
import sys
import termios
import time

program, url, key = sys.argv[1:]
pid, terminal = pty.fork()
if pid == 0:
    os.execv(program, [program, "setup"])

screen = ""


def wait_for(text):
    global screen
    start = len(screen)
    while text not in screen[start:]:
        screen += os.read(terminal, 4096).decode(errors="replace")


def answer(question, text):
    wait_for(question)
    # A secret that is typed before the echo is off would be shown, and then thrown away.
    while "not shown" in question and termios.tcgetattr(terminal)[3] & termios.ECHO:
        time.sleep(0.01)
    os.write(terminal, f"{text}\n".encode())


try:
    for attempt in [["sk-the-wrong-key-1", "first"], [key, "7", "2"]]:
        answer("without a model: ", "3")
        answer("URL", url)
        answer("not shown", attempt[0])
        for model in attempt[1:]:
            answer("Model", model)
    wait_for("Saved in")
finally:
    print(screen)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
