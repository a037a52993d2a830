"""Which farms are in which fleet, and in which portfolios."""

from collections.abc import Collection
from dataclasses import dataclass, field

from galecast.errors import GalecastError

EVERY_FARM = "all"  # The fleet, if none is declared.
MAX_FARMS = 2000  # In a fleet. One process holds it, at about 0.25 MB a farm, and compares every pair of farms.
TOO_MANY_FARMS = f"a fleet may have {MAX_FARMS:,} farms. Split them by region, with GALECAST_FLEETS."

Groups = dict[str, tuple[str, ...]]  # Each one's farms, sorted.
Shares = dict[str, float]  # The part of each farm that is in a portfolio.


@dataclass
class Membership:
    """Which farms belong to each fleet, and to each portfolio."""

    fleets: Groups = field(default_factory=dict)
    portfolios: Groups = field(default_factory=dict)
    shares: dict[str, Shares] = field(default_factory=dict)  # By portfolio. A farm that is not listed is wholly in it.

    @classmethod
    def of(cls, fleets: Groups, shares: dict[str, Shares]) -> "Membership":
        return cls(fleets, {name: tuple(farms) for name, farms in shares.items()}, shares)

    def __post_init__(self) -> None:
        self._fleet_of: dict[str, str] = {}
        for fleet_id, farms in self.fleets.items():
            if len(farms) > MAX_FARMS:
                raise GalecastError(f"the fleet {fleet_id!r} has over {MAX_FARMS:,} farms. Split it by region.")
            for farm_id in farms:
                if self._fleet_of.setdefault(farm_id, fleet_id) != fleet_id:
                    raise GalecastError(
                        f"the farm {farm_id!r} is in two fleets. Keep one of its rows in GALECAST_FLEETS."
                    )
        self.members = {farm_id for farms in self.portfolios.values() for farm_id in farms}
        for portfolio_id, farms in self.portfolios.items():
            if not farms:
                raise GalecastError(f"the portfolio {portfolio_id!r} has no members. Name its farms, or leave it out.")
            if len(homes := set(map(self.fleet_of, farms))) > 1 or None in homes:
                raise GalecastError(
                    f"the members of the portfolio {portfolio_id!r} are not all in one fleet. Put them in one, in "
                    "GALECAST_FLEETS."
                )
        self.refuse_clashes([*self._fleet_of, *self.members])

    @property
    def fleet_ids(self) -> set[str]:
        return set(self.fleets or [EVERY_FARM])

    def fleet_of(self, farm_id: str) -> str | None:
        """The id of a farm's fleet, or None if the declared fleets leave it out."""
        return self._fleet_of.get(farm_id) if self.fleets else EVERY_FARM

    def shares_in(self, portfolio_id: str) -> Shares:
        given = self.shares.get(portfolio_id, {})
        return {farm_id: given.get(farm_id, 1.0) for farm_id in self.portfolios[portfolio_id]}

    def portfolios_of(self, fleet_id: str) -> dict[str, Shares]:
        names = (name for name, farms in self.portfolios.items() if self.fleet_of(farms[0]) == fleet_id)
        return {name: self.shares_in(name) for name in names}

    def refuse_clashes(self, farm_ids: Collection[str]) -> None:
        if clashes := sorted(self.portfolios.keys() & set(farm_ids)):
            raise GalecastError(
                f"{clashes[0]!r} is the id of both a portfolio and a farm. Rename the portfolio. Or, if the farm comes "
                "from readings that were sent by mistake, remove those from the files, or run `galecast reset` on it."
            )

    def unknown_members(self, farm_ids: Collection[str]) -> str | None:
        """A message, if portfolios name farms that are not among these. It lists all, so that none hides a misprint."""
        known, sentences = set(farm_ids), []
        for portfolio_id, farms in self.portfolios.items():
            if unknown := ", ".join(repr(farm_id) for farm_id in farms if farm_id not in known):
                sentences.append(f"the portfolio {portfolio_id!r} names {unknown}, for which there are no readings")
        return "; ".join(sentences) + ". Check each id." if sentences else None
