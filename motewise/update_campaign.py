"""Drive firmware updates through the daemon's HTTP API. The signing key never leaves this process."""

import base64
import time
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import quote

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from controller.errors import InputError
from controller.network.ids import IdResolver
from controller.updates.inventory import Inventory
from controller.updates.package import MAX_TRIAL_S
from controller.updates.session import UpdateState
from hil.flashing.release import ChangeSet, build_mote_package
from motewise.client import DaemonClient
from motewise.reports.answers import format_cell

MAX_CONCURRENT = 4
"""Limit on concurrent updates, whose chunks share the relays' queues."""

_UPLOAD_BYTES = 32_768
_POLL_S = 0.5
_TRIAL_ROUNDS = 200  # Enough to rejoin and answer four requests, at one period per hop each way.
_MIN_TRIAL_S = 3600
_PROGRESS_STEPS = 10
_UNREACHABLE_TIMEOUT_S = 120  # A mote may be declared dead merely because it restarts.
_MIN_DAYS = 0.01


class UpdateCampaign:
    """One run of `motewise update`."""

    def __init__(
        self, client: DaemonClient, changes: ChangeSet, key: RSAPrivateKey, report: Callable[[str], None]
    ) -> None:
        self._client, self._changes, self._key, self._report = client, changes, key, report
        self._reported: dict[int, object] = {}
        self._offered: set[int] = set()
        self._without_profile: set[int] = set()
        """Motes whose firmware omitted the profile from its first description."""
        self._reachable_s: dict[int, float] = {}

    def run(self, names: Sequence[str] | None) -> bool:
        """Update the motes in `names`, or all if None. Return whether every update succeeded."""
        pending, all_ok = self._select_motes(names), True
        running: dict[int, dict[str, Any]] = {}
        while pending or running:
            # A gateway's reset would stall the other updates, so it starts only when none is running.
            while pending and len(running) < (1 if pending[0]["gateway"] else MAX_CONCURRENT):
                mote = pending.pop(0)
                running[mote["address"]] = mote
                self._client.request("POST", _make_path(mote), {})
            updates = {item["address"]: item for item in self._client.request("GET", "/updates")}
            for address, mote in list(running.items()):
                # Retry if a daemon restart dropped the update (only unfinished ones persist), or if it
                # finished an earlier run's package, which may differ from this one.
                if address not in updates or self._is_from_earlier_run(updates[address]):
                    pending.insert(0, running.pop(address))
                elif (ok := self._poll_update(mote, updates[address])) is not None:
                    all_ok &= ok
                    del running[address]
                    if address in self._without_profile and updates[address]["state"] == UpdateState.DONE:
                        pending.insert(0, mote)  # The new firmware reports its profile for a refresh.
                    self._without_profile.discard(address)
            time.sleep(_POLL_S * bool(running))
        return all_ok

    def _is_from_earlier_run(self, update: dict[str, Any]) -> bool:
        return bool(update["finished"] and update["package_bytes"] and update["address"] not in self._offered)

    def _select_motes(self, names: Sequence[str] | None) -> list[dict[str, Any]]:
        motes = {mote["id"]: mote for mote in self._client.request("GET", "/network")["motes"]}
        ids = IdResolver(motes)
        for name in names or ():
            if ids.find_id(name) is None:
                raise InputError(ids.describe_unknown(name))
        selected = [motes[key] for key in (dict.fromkeys(map(ids.find_id, names)) if names else motes)]
        for mote in selected:
            if not mote["reachable"] and names:
                raise InputError(f"mote {mote['id']} is unreachable, so it cannot be updated")
            if not mote["reachable"]:
                self._report(f"mote {format_cell(mote['id'])}: skipped, since it is unreachable")
        unchanged = self._changes == ChangeSet()  # A gateway has no sensors to set.
        return sorted(
            (mote for mote in selected if mote["reachable"] and (names or unchanged or not mote["gateway"])),
            key=lambda mote: mote["gateway"],
        )

    def _poll_update(self, mote: dict[str, Any], update: dict[str, Any]) -> bool | None:
        """Advance the update of `mote`. Return whether it succeeded, or None while it is in progress."""
        name, state, total = format_cell(mote["id"]), update["state"], update["package_bytes"]
        if state == UpdateState.SURVEYED:
            try:
                description = Inventory.decode(base64.b64decode(update["description"]))
                package = build_mote_package(description, self._changes, self._key, self._compute_trial_s())
            except InputError as error:
                self._report(f"mote {name}: not updated: {error}")
                return False
            if "profile" not in description.settings and mote["address"] not in self._offered:
                self._without_profile.add(mote["address"])
            self._upload_package(mote, package.data if package else b"")
            self._offered.add(mote["address"])
            return None
        if update["reachable"] or mote["address"] not in self._reachable_s:
            self._reachable_s[mote["address"]] = time.monotonic()
        elif time.monotonic() > self._reachable_s[mote["address"]] + _UNREACHABLE_TIMEOUT_S:
            self._report(f"mote {name}: unreachable; run this again when it has rejoined")
            return False
        step = state, total and _PROGRESS_STEPS * update["sent_bytes"] // total, update["reason"]
        if self._reported.get(mote["address"]) != step:
            self._reported[mote["address"]] = step
            parts = [state, format_cell(update["reason"])]
            if state == UpdateState.SENDING:
                parts.append(f"{update['sent_bytes']:,} of {total:,} bytes")
            if total and update["cost_days"] is not None:
                days = update["cost_days"]
                amount = f"about {days:,.2f}" if days >= _MIN_DAYS else f"under {_MIN_DAYS}"
                parts.append(f"{amount} days of its battery")
            self._report(f"mote {name}: {', '.join(filter(None, parts))}")
        return state in (UpdateState.DONE, UpdateState.UP_TO_DATE) if update["finished"] else None

    def _compute_trial_s(self) -> int:
        queries = self._client.request("GET", "/queries")
        silence_ms = min((q["silence_ms"] or 0 for q in queries if q["state"] == "running"), default=0)
        return int(min(max(_TRIAL_ROUNDS * silence_ms // 1000, _MIN_TRIAL_S), MAX_TRIAL_S))

    def _upload_package(self, mote: dict[str, Any], package: bytes) -> None:
        for offset in range(0, len(package) or 1, _UPLOAD_BYTES):
            data = base64.b64encode(package[offset : offset + _UPLOAD_BYTES]).decode()
            last = offset + _UPLOAD_BYTES >= len(package)
            self._client.request("PUT", _make_path(mote), {"offset": offset, "data": data, "last": last})


def _make_path(mote: dict[str, Any]) -> str:
    return f"/updates/{quote(str(mote['id']), safe='')}"


def cancel_updates(client: DaemonClient, names: Sequence[str] | None, report: Callable[[str], None]) -> None:
    """Cancel the unfinished updates of the motes in `names`, or of all if None."""
    active = [update for update in client.request("GET", "/updates") if not update["finished"]]
    ids = IdResolver(update["id"] for update in active)
    for name in names or ():
        if ids.find_id(name) is None:
            raise InputError(f"no update of mote {name} is in progress")
    for update in active:
        if not names or update["id"] in map(ids.find_id, names):
            client.request("DELETE", _make_path(update))
            report(f"mote {format_cell(update['id'])}: cancelled")
