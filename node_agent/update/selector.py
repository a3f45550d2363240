"""Selects the old or the new image at boot, while the file `trial` exists.

    STAGED    the new image is stored beside the old  -> swap them; ON_TRIAL
    ON_TRIAL  the new image runs                      -> CONFIRMED by the updater, or a rollback reason
    a rollback reason                                 -> swap them back; the record becomes the outcome

Each state is written before its swap begins, and an interrupted swap can be repeated.
"""

from protocol import update

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.update.interface import Files

TRIAL_FILE = "trial"
OUTCOME_FILE = "state/update"
"""`flash --update` preserves the state directory, and so the serial in this record."""

_CRASH_FILE = "state/crashes"
_MAX_BOOTS = 3  # Power loss is rarely the image's fault, but an image that causes brownouts must go.
DETAIL_BYTES = 48  # So that the reply fits the smallest datagram.


def _swap_images(files: "Files", incoming: str, outgoing: str) -> None:
    for name in ("lib", "settings.json"):
        if files.get_size(name + incoming) >= 0:
            if files.get_size(name) >= 0:
                files.rename(name, name + outgoing)
            files.rename(name + incoming, name)


def list_trial_records(files: "Files") -> list[bytes]:
    """Return the record of the running trial, and those that roll it back as unconfirmed and as crashed."""
    _, tag, numbers, _ = update.decode(files.read(TRIAL_FILE))
    return [
        update.encode(kind, tag, numbers) for kind in (update.ON_TRIAL, update.UNCONFIRMED, update.CRASHED)
    ]


def select_image(files: "Files", cause: int, now_s: int) -> int:
    """Return the seconds for which the new image may run unconfirmed, or 0 if the board must reset.

    `cause` is the rollback reason that this boot implies: POWER_LOST, HUNG for the watchdog, UNCONFIRMED for
    a wake from deep sleep, else CRASHED. `now_s` must keep running through deep sleep.
    """
    now_s = max(0, now_s)  # An extension may have set any date, and the record is unsigned.
    state, tag, (serial, trial_s, boots, start_s), _ = update.decode(files.read(TRIAL_FILE))
    if state == update.STAGED:
        _swap_images(files, ".new", ".old")
        files.remove(_CRASH_FILE)  # In safe mode the trial would omit the sensors and the extension.
        files.write(TRIAL_FILE, update.encode(update.ON_TRIAL, tag, [serial, trial_s, 0, 0]))
        return 0
    if state == update.ON_TRIAL:
        if not boots or (cause == update.POWER_LOST and boots < _MAX_BOOTS):
            files.write(TRIAL_FILE, update.encode(state, tag, [serial, trial_s, boots + 1, now_s]))
            return trial_s
        if cause == update.UNCONFIRMED and 0 <= now_s - start_s < trial_s:
            return start_s + trial_s - now_s
        detail = files.read(_CRASH_FILE)[2:].strip().split(b"\n")[-1][:DETAIL_BYTES]
        files.write(TRIAL_FILE, update.encode(cause, tag, [serial, trial_s, boots, start_s], detail))
    _swap_images(files, ".old", ".new")
    files.rename(TRIAL_FILE, OUTCOME_FILE)
    return 0
