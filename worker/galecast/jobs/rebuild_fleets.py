"""The second part of `galecast rebuild`: learning fleets again, from the reports of their farms' whole histories."""

import logging
import math
from collections.abc import Collection

from sqlalchemy import Engine

from galecast.farm.events import Output
from galecast.farm.rules import Rules
from galecast.fleet import checkpoint
from galecast.fleet.events import FleetOutput, MemberForecast, reports_of
from galecast.fleet.fleet import Fleet
from galecast.fleet.membership import Membership
from galecast.jobs.progress import Bar
from galecast.jobs.spool import Spool
from galecast.services.containment import unless_it_fails
from galecast.services.loaded_fleet import stored_fleet
from galecast.services.roles import FLEET_SERVICE
from galecast.settings import Settings
from galecast.store import fleets as store
from galecast.store import leases
from galecast.store.tables import LIVE
from galecast.wire.records import partition_of

log = logging.getLogger(__name__)


class FleetRebuild:
    """The rebuild of some farms' fleets. It keeps the reports that the farms make as they learn, for the fleets."""

    def __init__(
        self, engine: Engine, settings: Settings, membership: Membership | None, only: Collection[str]
    ) -> None:
        """Without a membership, no fleet is rebuilt. Without `only`, every one is."""
        self._engine, self._rules, self._spool = engine, Rules.of(settings), Spool()
        self._key, self._membership = leases.Key(settings.topic_prefix, FLEET_SERVICE), membership or Membership()
        with engine.connect() as connection:
            stored = set(store.names(connection, LIVE) if membership else ())
        self.fleet_ids = stored & self._membership.fleet_ids
        if stored and not self.fleet_ids:
            log.warning("No fleet is rebuilt, since GALECAST_FLEETS here is not that of the fleet service.")
        if only:
            self.fleet_ids &= set(map(self._membership.fleet_of, only))

    def needs(self, farm_id: str) -> bool:
        return self._membership.fleet_of(farm_id) in self.fleet_ids

    def leave_out(self, incomplete_farms: Collection[str]) -> None:
        """Leave as they are the fleets of these farms, since they have learned more than the topics still hold."""
        for fleet_id in sorted(self.fleet_ids & set(map(self._membership.fleet_of, incomplete_farms))):
            log.warning(
                "The fleet %r is not rebuilt, since the topics have lost history of some of its farms. To learn from "
                "what remains, give --accept-loss.",
                fleet_id,
            )
            self.fleet_ids.remove(fleet_id)

    def keep(self, farm_id: str, output: Output) -> None:
        self._spool.add(self._membership.fleet_of(farm_id) or "", reports_of(farm_id, output, self._rules.levels))

    def run(self, partitions: int, bar: Bar) -> None:
        for done, fleet_id in enumerate(sorted(self.fleet_ids), 1):
            self._swap(store.Key(LIVE, fleet_id), self._relearned(fleet_id), partitions)
            bar("Learning fleets", done, len(self.fleet_ids))

    def _relearned(self, fleet_id: str) -> Fleet:
        """A fleet that has learned up to where the live one stands, so that its service goes on from there."""
        fleet, reached = Fleet.new(self._rules), math.inf
        with (
            self._engine.connect().execution_options(isolation_level="REPEATABLE READ") as connection,
            unless_it_fails(),
        ):
            reached = stored_fleet(connection, self._rules, store.Key(LIVE, fleet_id)).refiner.newest or math.inf
        for period, reports in self._spool.rounds(fleet_id):
            wanted = [each for each in reports if period <= reached or isinstance(each, MemberForecast)]
            fleet.apply(period, wanted, FleetOutput.empty())
        return fleet

    def _swap(self, key: store.Key, rebuilt: Fleet, partitions: int) -> None:
        """With its partition locked, give the live fleet what has been learned."""
        with self._engine.begin() as connection:
            leases.seize(connection, self._key, partition_of(key.fleet_id, partitions))
            live = rebuilt
            with unless_it_fails():  # A corrupt checkpoint is one reason to rebuild.
                live = stored_fleet(connection, self._rules, key)
            live.learn_as(rebuilt)
            store.save_base(connection, key, checkpoint.dump(live), live.refiner.reliance())
