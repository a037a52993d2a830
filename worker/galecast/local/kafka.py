"""One Apache Kafka node in KRaft mode, on loopback."""

import base64
import signal
import socket
import uuid
from pathlib import Path

from galecast.local import jars
from galecast.local.process import Server, free_ports


def java_command(main_class: str, *arguments: str) -> list[str]:
    # The quick compiler and the simplest collector: a broker that shares two cores starts in half the time.
    options = ["-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Djava.net.preferIPv4Stack=true"]
    logging = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
    return [jars.java(), *options, logging, "-cp", jars.classpath(), main_class, *arguments]


class LocalKafka(Server):
    """An Apache Kafka broker on loopback."""

    def __init__(self, folder: Path) -> None:
        super().__init__("Kafka", folder, signal.SIGTERM)
        self.port, controller = free_ports(2)
        self.cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self.address = f"127.0.0.1:{self.port}"
        self.config: dict[str, object] = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://127.0.0.1:{controller}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
            "log.dirs": folder,
            "auto.create.topics.enable": "false",
            # A lone broker has no one to hand over to. Its controlled shutdown can record a transaction as complete
            # without writing the markers, which then blocks readers for good.
            "controlled.shutdown.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "log.cleaner.dedupe.buffer.size": 8 << 20,
        }

    def start(self) -> None:
        """Start the broker and wait until it is ready. Starting again keeps the data and the port."""
        self.begin_start()
        self.await_ready(self.answers)

    def begin_start(self) -> None:
        """Start the process without waiting, since no node of a cluster is ready until all have begun."""
        properties = self.folder.with_suffix(".properties")
        properties.write_text("".join(f"{name}={value}\n" for name, value in self.config.items()))
        if not self.folder.exists():
            arguments = "format", f"--cluster-id={self.cluster_id}", "-c", str(properties)
            self.prepare(java_command("kafka.tools.StorageTool", *arguments))
        self.launch(java_command("kafka.Kafka", str(properties)))

    def answers(self) -> bool:
        """Whether it replies to an ApiVersions request, which it does only once it has registered as a broker."""
        try:
            with socket.create_connection(("127.0.0.1", self.port), 1) as connection:
                connection.sendall(bytes.fromhex("0000000a 0012 0000 00000001 ffff"))
                return bool(connection.recv(4))
        except OSError:
            return False
