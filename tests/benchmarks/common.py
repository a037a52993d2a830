import statistics

from tests.release import PACKAGE, release_environment

DEFAULTS = {"partitions": 6, "training_days": 14}


def build(released):
    """For `Site.spawn`."""
    return {"module": PACKAGE, "env": release_environment()} if released else {}


def show(work, ours, theirs, ratio, target):
    print(f"| {work} | {ours} | {theirs} | {ratio} | {target} |", flush=True)


def in_turn(rounds, **contenders):
    """Each contender's results. They take turns, round after round, so that a slow spell of the machine hits all."""
    results = [[measure() for measure in contenders.values()] for _ in range(rounds)]
    return list(zip(*results, strict=True))


def medians(rounds, **contenders):
    return [statistics.median(column) for column in in_turn(rounds, **contenders)]
