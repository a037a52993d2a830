"""A way to kill a released version at a chosen point."""

import itertools
import os
import signal


def die_at_third_call(owner, name, counts=lambda *arguments: True):
    original, calls = getattr(owner, name), itertools.count(1)

    def wrapped(*arguments):
        if counts(*arguments) and next(calls) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(owner, name, wrapped)
