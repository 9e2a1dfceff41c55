"""Runs the command line, and sends itself SIGKILL at its k-th step: `python dying.py K ARGUMENT...`

The steps are the moments before and after each file is put in place, each call of the trainer,
and each task's answer. With K = 0 it lives, and prints their kinds.
"""

import os
import signal
import sys

from cegis import cli
from cegis.learn import adam
from cegis.prover import search
from cegis.support import terminal
from workers.threads import ThreadPool

fatal, steps = int(sys.argv.pop(1)), []


def step(kind):
    steps.append(kind)
    if len(steps) == fatal:
        os.kill(os.getpid(), signal.SIGKILL)


def after(kind, function):
    return lambda *arguments: (function(*arguments), step(kind))[0]


def replace(source, target, move=os.replace):
    kind = "checkpoint" if str(target).endswith(".npz") else "file"
    step(f"writing-{kind}")
    move(source, target)
    step(f"wrote-{kind}")


os.replace = replace
adam.descend = after("training", adam.descend)
search.Searches._collect = staticmethod(after("task", search.Searches._collect))
# One task at a time and a checkpoint after each, so that the steps are the same in every run.
search._SECONDS_BETWEEN_SAVES = -1.0
search.wait = lambda running, wait=search.wait, **_: wait(running)
ThreadPool.capacity = lambda _: 1
terminal.summary = lambda result: " ".join(steps)
cli.main()
