"""The daemon's motes as a table."""

import math
from collections import Counter
from datetime import datetime
from typing import Any

from motewise.reports.answers import format_cell
from motewise.reports.columns import align_columns

MoteJson = dict[str, Any]

_MAX_LISTED_MOTES = 8


def format_days(days: float | None) -> str:
    return "-" if days is None else f"{days:,.1f} days" if days >= 2 else f"{24 * days:.1f} hours"


def format_firmware(motes: list[MoteJson]) -> str:
    counts = sorted(Counter(mote["firmware"] or 0 for mote in motes).items(), reverse=True)
    parts = (f"{release or 'unknown'} on {count:,} board{'s' * (count > 1)}" for release, count in counts)
    return ", ".join(parts) or "-"


def format_backlogs(backlogs: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """Return a title and a text for the motes that are catching up, and for those that are away."""
    rows = []
    for title, catching_up in (("Catching up", True), ("Away", False)):
        if group := [backlog for backlog in backlogs if backlog["catching_up"] == catching_up]:
            names = ", ".join(format_cell(backlog["mote"]) for backlog in group[:_MAX_LISTED_MOTES])
            if len(group) > _MAX_LISTED_MOTES:
                names += f" and {len(group) - _MAX_LISTED_MOTES:,} more"
            count = sum(backlog["readings"] for backlog in group)
            since = datetime.fromtimestamp(min(backlog["since_ms"] for backlog in group) / 1000)
            rows.append(
                (title, f"{names}: {count:,} reading{'s' * (count != 1)} since {since:%Y-%m-%d %H:%M}")
            )
    return rows


def sort_by_urgency(motes: list[MoteJson]) -> list[MoteJson]:
    return sorted(motes, key=lambda mote: (mote["reachable"], mote["days_left"] or math.inf))


def format_mote_table(motes: list[MoteJson], detailed: bool = False) -> str:
    """`detailed` adds each board's profile and sensors, and lists batteries of uncertain charge."""
    table = [("mote", "state", "battery", "life left", "firmware", "profile", "sensors")]
    for mote in motes:
        state = "dead" if not mote["alive"] else "alive" if mote["reachable"] else "unreachable"
        if mote["backlog"] and mote["backlog"]["catching_up"]:
            state += ", catching up"
        table.append(
            (
                format_cell(mote["id"]),
                state + ", gateway" * mote["gateway"] + ", unsteady" * mote["unsteady"],
                "mains" if mote["level"] is None else f"{mote['level']:.0%}",
                format_days(mote["days_left"]),
                str(mote["firmware"] or "-"),
                format_cell(mote["profile"] or "-"),
                format_cell(", ".join(mote["sensors"]) or "-"),
            )
        )
    align = "<<>>><<" if detailed else "<<>>>"
    lines = align_columns([row[: len(align)] for row in table], align, "")
    if detailed and (uncertain := [format_cell(mote["id"]) for mote in motes if mote["battery_in_doubt"]]):
        lines.append(f"\nBattery in doubt after a restart: {', '.join(uncertain)}")
        lines.append("If a battery was replaced, run `motewise mote battery ID`.")
    return "\n".join(lines)
