"""A service that says at its end which kernels it compiled or loaded only after it had begun to join its group."""

import atexit
import gc
import sys

from numba.core.dispatcher import Dispatcher

from galecast import cli
from galecast.services.loop import Loop


def kernels():
    ours = (each for each in gc.get_objects() if type(each).__mro__.count(Dispatcher))
    return {f"{each.py_func.__module__}.{each.__name__}{types}" for each in ours for types in each.overloads}


def run(loop, *arguments, usual=Loop.run):
    before = kernels()
    atexit.register(lambda: print(f"{len(before)} kernels, and later: {sorted(kernels() - before)}", file=sys.stderr))
    usual(loop, *arguments)


if __name__ == "__main__":
    Loop.run = run
    cli.main()
