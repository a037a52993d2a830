"""How much each adaptive method loses when its trained state is disturbed (section 5.7)."""

import numpy as np
import polars as pl

from galecast.farm.rules import Rules
from galecast.jobs.cores import on_all_cores
from galecast.jobs.progress import Bar
from galecast.study import cases
from galecast_models.base import State
from galecast_models.paper import ar
from galecast_models.paper.logit import NU_MAX, NU_MIN

TARGETS = {
    "rls": ("theta", "variance", "P"),
    "nr": ("theta", "variance", "nu"),
    "bayes-nu": ("theta", "variance", "P", "nu"),
}
THETA_SD, LOG_VARIANCE_SD, LOG_P_SD, NU_SD = 0.05, 0.5, 0.5, 0.2


def disturb(trained: State, target: str, rng: np.random.Generator) -> State:
    state = trained.copy()
    model = ar.fields(state)
    n = int(model["order"]) + 1
    if target == "theta":
        model["theta"][:n] += rng.normal(0, THETA_SD, n)
    elif target == "variance":
        model["variance"] *= rng.lognormal(0, LOG_VARIANCE_SD)
    elif target == "P":
        scale = rng.lognormal(0, LOG_P_SD, n)  # On both sides, so that the matrix stays positive definite.
        model["precision"][:n, :n] *= np.outer(scale, scale)
    else:
        model["nu"] = np.clip(model["nu"] + rng.normal(0, NU_SD), NU_MIN, NU_MAX)
    return state


def sensitivity(case: cases.Case, baseline: float, rules: Rules, draws: int, seed: int, bar: Bar) -> pl.DataFrame:
    """Scores when the models' starting states are disturbed at random. Draw 0 is undisturbed."""
    trained = {model: cases.train(case, model, rules) for model in TARGETS}
    pairs = [(model, target) for model, targets in TARGETS.items() for target in targets]
    trials = [(*pair, index, draw) for index, pair in enumerate(pairs) for draw in range(draws + 1)]

    def work(trial: tuple[str, str, int, int]) -> dict[str, object]:
        model, target, index, draw = trial
        rng = np.random.default_rng([seed, index, draw])
        state = disturb(trained[model], target, rng) if draw else trained[model].copy()
        skill = 100 * (1 - cases.assess(case, model, state, rules).crps / baseline)
        return {
            "farm_id": case.farm_id,
            "year": case.year,
            "model": model,
            "disturbed": target,
            "draw": draw,
            "skill_pct": skill,
        }

    return pl.DataFrame(list(on_all_cores(work, trials, "Disturbing states", bar)))
