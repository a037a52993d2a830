"""No service needs a kernel that it did not have when it joined its group."""

import re

from tests.data import fleet, with_covariates
from tests.mixes.inputs import FARMS, mix

SEEDS = 29, 35, 98


def test_nothing_compiles_in_the_poll_loop(new_site):
    site = new_site(partitions=1, steps=4, training_days=2, shadow_models=("bayes-nu", "history-only", "persistence"))
    site.declare(portfolios={f"book{seed}": [f"{farm}{seed}" for farm in FARMS] for seed in SEEDS})
    sent = [each.message | {"farm_id": f"{each.message['farm_id']}{seed}"} for seed in SEEDS for each in mix(seed).sent]
    sent += with_covariates(fleet(3, 12))  # These have finer readings.
    # The services find one pair of farms and the fleet in checkpoints, and the other farms are new to them.
    site.send(sent[:100])
    site.run()
    site.fleet()
    site.send(sent[100:])
    for name in ("run", "fleet", "score"):
        service = site.spawn(name, "--exit-at-end", module="tests.servers.counting_kernels")
        assert service.wait(300) == 0, service.log()
        count, later = re.search(r"(\d+) kernels, and later: (.*)", service.log()).groups()
        assert int(count) > 0 and later == "[]", name
    assert {"interval_minutes", "volume_mwh", "points", "spans"} <= {field for each in sent for field in each}
    assert "book29" in {each["farm_id"] for each in site.read(site.topics.day_ahead)}
