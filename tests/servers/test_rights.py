"""A Kafka user with few rights, and one whose login is an OAuth token."""

import random
import re
import time
from pathlib import Path

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from galecast.errors import GalecastError
from galecast.jobs.doctor import examine
from galecast.jobs.rebuild import Rebuild
from galecast.jobs.recover import recover
from galecast.jobs.replay import Replay
from galecast.jobs.replay_options import Options
from tests.data import fleet
from tests.servers.test_topics import produce, quoted
from tests.site import LIMITED_USER, SASL_PASSWORD, wait_until

TOKENS = """
import base64, json, pathlib, time

def token(config):
    with pathlib.Path("calls").open("a") as calls:
        calls.write(".")
    now = int(time.time())
    parts = {"alg": "none"}, {"sub": "desk", "iat": now, "exp": now + 6}
    return "".join(base64.urlsafe_b64encode(json.dumps(p).encode()).decode().rstrip("=") + "." for p in parts), now + 6

def broken(config):
    raise ValueError("the secret hunter2 was refused")
"""


class Limited:
    """A site whose six topics an administrator has made, used with no more than docs/deploying.md calls the least."""

    def __init__(self, new_site, **dead_letter_config):
        self.site = site = new_site(init=False, steps=1)
        self._administrator = site.kafka.admin
        for topic in site.topics:
            site.create_topic(topic, **(dead_letter_config if topic == site.topics.dead_letters else {}))
        written = *site.topics.scored, site.topics.dead_letters
        self.rights = [("TOPIC", topic, "READ") for topic in site.topics] + [("TOPIC", t, "WRITE") for t in written]
        self.rights += [("GROUP", f"{site.name}-", "READ"), ("TRANSACTIONAL_ID", f"{site.name}-", "WRITE")]
        self.grant(*self.rights)
        login = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "PLAIN"}
        login |= {"sasl.username": LIMITED_USER, "sasl.password": SASL_PASSWORD}
        site.configure(
            group_prefix=site.name, kafka_bootstrap_servers=site.stack.kafka.sasl_address, kafka_properties=login
        )
        site.env |= {f"GALECAST_KAFKA_{name.replace('.', '_').upper()}": value for name, value in login.items()}
        site.init()

    @staticmethod
    def _fields(kind, name, operation):
        pattern = ResourcePatternType.LITERAL if kind == "TOPIC" else ResourcePatternType.PREFIXED
        what = ResourceType[kind], name, pattern
        return *what, f"User:{LIMITED_USER}", "*", AclOperation[operation], AclPermissionType.ALLOW

    def _held(self, right):
        return self._administrator.describe_acls(AclBindingFilter(*self._fields(*right))).result()

    def grant(self, *rights):
        for reply in self._administrator.create_acls([AclBinding(*self._fields(*r)) for r in rights]).values():
            reply.result()
        wait_until(lambda: all(map(self._held, rights)))

    def revoke(self, right):
        for reply in self._administrator.delete_acls([AclBindingFilter(*self._fields(*right))]).values():
            reply.result()
        wait_until(lambda: not self._held(right))


@pytest.mark.long
def test_read_and_write_on_topics_that_exist_are_enough(new_site):
    site = Limited(new_site, max_message_bytes=100_000).site
    produce(
        site,
        [(site.topics.by_kind["metering"], random.Random(0).randbytes(300_000), "F0", {}), *quoted(site, fleet(9, 1))],
    )
    site.process(fleet(3, 5, start=1))
    Replay(site.kafka, site.engine, "r", Options()).run()
    Rebuild(site.kafka, site.engine).run()
    assert list(recover(site.kafka, site.engine, accept_loss=False)) == []
    assert site.rows("scores", "r") == site.rows("scores") != []
    letters = {letter["reason"]: letter for letter in site.dead_letters()}
    assert 50_000 < len(letters["oversized"]["value"]) < 100_000 and "rerouted" in letters["wrong_partition"]["detail"]
    warnings = examine(site.settings)
    assert not any(problem.fatal for problem in warnings) and "lacks DescribeConfigs" in warnings[0].text


@pytest.mark.long
def test_each_refusal_names_the_resource_and_the_right(new_site):
    user = Limited(new_site)
    site, topics = user.site, user.site.topics
    site.send(fleet(3, 2))
    for right, expected in (
        (("TOPIC", topics.by_kind["balancing"], "READ"), f"lacks Read on the topic {topics.by_kind['balancing']}"),
        (("TOPIC", topics.shadow, "WRITE"), f"lacks Write on the topic {topics.shadow}"),
        (("GROUP", f"{site.name}-", "READ"), f"Read on the groups whose names start with {site.name}-"),
        (
            ("TRANSACTIONAL_ID", f"{site.name}-", "WRITE"),
            f"Write on the transactional ids that start with {site.name}-",
        ),
    ):
        user.revoke(right)
        with pytest.raises(GalecastError, match=expected):
            site.run()
        if right[0] != "TRANSACTIONAL_ID":
            assert any(
                p.fatal and f"{right[2].title()} on the {right[0].lower()}" in p.text for p in examine(site.settings)
            )
        user.grant(right)
    with pytest.raises(GalecastError, match=f"lacks DescribeConfigs on the topic {topics.by_kind['balancing']}"):
        site.init(alter_topics=True)
    Path("metering.csv").write_text("farm_id,period_start,power_mw\nF,2024-01-01T00:00:00Z,1\n")
    assert (
        f"lacks Write on the topic {topics.by_kind['metering']}" in site.cli("ingest", "metering.csv", ok=False).stderr
    )
    site.run()
    assert len(site.read(topics.forecasts)) == 6


@pytest.mark.long
def test_a_right_that_is_taken_from_a_running_worker_shows_in_the_probes_until_it_is_back(new_site):
    user = Limited(new_site)
    site, worker = user.site, user.site.spawn("run")
    wait_until(lambda: site.probe(worker, "/readyz").status_code == 200)
    user.revoke(right := ("TOPIC", site.topics.forecasts, "WRITE"))
    site.send(fleet(3, 2))
    wait_until(lambda: f"lacks Write on the topic {site.topics.forecasts}" in site.probe(worker, "/healthz").text)
    user.grant(right)
    wait_until(lambda: site.probe(worker, "/readyz").status_code == 200 and not site.lag("run"))
    assert len(site.read(site.topics.forecasts)) == 6 and "Traceback" not in worker.log()


def oauth(site, tmp_path, function):
    (tmp_path / "tokens.py").write_text(TOKENS)
    login = {"BOOTSTRAP_SERVERS": site.stack.kafka.sasl_address, "SECURITY_PROTOCOL": "SASL_PLAINTEXT"}
    login |= {"SASL_MECHANISM": "OAUTHBEARER", "OAUTH_CALLBACK": f"tokens:{function}"}
    return {f"GALECAST_KAFKA_{name}": value for name, value in login.items()} | {"PYTHONPATH": str(tmp_path)}


@pytest.mark.long
def test_an_oauth_callback_logs_in_and_is_asked_again_as_tokens_expire(site, tmp_path):
    worker = site.spawn("run", env=oauth(site, tmp_path, "token"))
    site.send(fleet(2, 2))
    wait_until(lambda: not site.lag("run"))
    first_calls = len((tmp_path / "calls").read_text())
    time.sleep(13)  # Two lifetimes.
    site.send(fleet(2, 2, start=2))
    wait_until(lambda: not site.lag("run"))
    assert len(site.read(site.topics.forecasts)) == 8 and len((tmp_path / "calls").read_text()) > first_calls
    assert "Traceback" not in worker.log()


@pytest.mark.long
def test_an_oauth_callback_that_fails_is_named_and_not_quoted(site, tmp_path):
    said = site.cli("run", env=oauth(site, tmp_path, "broken"), ok=False).stderr
    assert re.search("tokens:broken raised ValueError.*gave no token", said, re.DOTALL) and "hunter2" not in said
