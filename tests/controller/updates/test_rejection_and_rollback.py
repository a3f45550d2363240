"""The packages that a mote rejects, and the conditions under which it rolls back."""

import errno
from dataclasses import replace

import pytest

from controller.errors import InputError
from controller.updates.package import Image, build_package
from controller.updates.session import UpdateSession, UpdateState
from protocol import update
from testing.update_motes import (
    IMAGE,
    NEW_LIBRARY,
    OLD_LIBRARY,
    SETTINGS,
    TRIAL_S,
    UpdatableMote,
    build_package_data,
    exchange_burst,
    get_signing_key,
    make_flash_contents,
    run_until,
    start_transfer,
    survey_mote,
)


def _expect_rejection(package, mote):
    """Return the reason and the number of bursts. Asserts that the files of `mote` are unchanged."""
    before = dict(mote.files.contents)
    session, bursts = start_transfer(package, mote), 0
    while not session.finished:
        exchange_burst(session, mote)
        bursts += 1
    assert session.state is UpdateState.REFUSED
    assert mote.files.contents.keys() - before.keys() <= {"refusal"}
    assert all(mote.files.read(name) == before[name] for name in before.keys() - {"description"})
    return session.reason, bursts


def _flip_bit(package, index):
    return package[:index] + bytes([package[index] ^ 1]) + package[index + 1 :]


@pytest.mark.parametrize(
    ("mote", "expected"),
    [
        (lambda: UpdatableMote(release=4), "older"),
        (lambda: UpdatableMote(mpy=7), ".mpy version"),
        (lambda: UpdatableMote(make_flash_contents(OLD_LIBRARY, SETTINGS | {"address": 6})), "another mote"),
    ],
)
def test_incompatible_package_is_rejected_in_first_burst(mote, expected):
    reason, bursts = _expect_rejection(build_package_data(UpdatableMote()), mote())
    assert expected in reason and bursts == 1


def test_foreign_signature_is_rejected_in_first_burst():
    reason, bursts = _expect_rejection(build_package_data(UpdatableMote(), owner="them"), UpdatableMote())
    assert "not signed" in reason and bursts == 1


def test_bit_flip_is_rejected():
    package = build_package_data(UpdatableMote())
    for index in [0, 255, *range(256, update.BODY_OFFSET, 3)]:
        assert "not signed" in _expect_rejection(_flip_bit(package, index), UpdatableMote())[0]
    for index in (update.BODY_OFFSET, 3000, len(package) - 1):
        assert "hash" in _expect_rejection(_flip_bit(package, index), UpdatableMote())[0]


def test_missing_public_key_is_reported():
    mote = UpdatableMote()
    session = start_transfer(build_package_data(mote), mote)
    del mote.files.contents["update.pub"]
    for candidate in (session, UpdateSession()):
        assert "no key" in run_until(UpdateState.REFUSED, candidate, mote).reason


def test_corrupt_reused_file_is_detected_and_resent():
    mote = UpdatableMote()
    package = build_package_data(mote)
    mote.files.write("lib/protocol/a.mpy", b"decayed")
    assert "hash" in _expect_rejection(package, mote)[0]
    run_until(UpdateState.DONE, start_transfer(build_package_data(mote), mote), mote)
    assert mote.read_installed()[0] == NEW_LIBRARY


def test_full_flash_rejects_package_and_retry_succeeds(monkeypatch):
    mote = UpdatableMote()
    package, open_file = build_package_data(mote), mote.files.open

    def open_or_fail(name, mode):
        if name == "lib.new/protocol/a.mpy":
            raise OSError(errno.ENOSPC)
        return open_file(name, mode)

    with monkeypatch.context() as patch:
        patch.setattr(mote.files, "open", open_or_fail)
        assert "out of flash" in _expect_rejection(package, mote)[0]
    run_until(UpdateState.DONE, start_transfer(package, mote), mote)


def test_lost_rejection_is_repeated():
    mote = UpdatableMote()
    session = start_transfer(build_package_data(mote, owner="them"), mote)
    for message in session.build_burst(150):
        mote.handle_request(message)
    exchange_burst(session, mote)
    assert session.state is UpdateState.REFUSED


def test_replayed_package_is_rejected_after_revert():
    mote = UpdatableMote()
    images = Image(2, 6, NEW_LIBRARY), Image(2, 6, OLD_LIBRARY)
    packages = []
    for image in images:
        packages.append(build_package_data(mote, image))
        run_until(UpdateState.DONE, start_transfer(packages[-1], mote), mote)
    assert "older" in _expect_rejection(packages[0], mote)[0]


@pytest.mark.parametrize(
    ("image", "trial_s", "expected"),
    [
        (replace(IMAGE, release=1), TRIAL_S, "runs release 2, which is newer"),
        (replace(IMAGE, mpy=7), TRIAL_S, "loads .mpy version 6"),
        (replace(IMAGE, files={"x": bytes(200_001)}), TRIAL_S, "200,000 bytes at most"),
        (IMAGE, 0, "a trial lasts"),
        (IMAGE, 400_000, "a trial lasts"),
    ],
)
def test_invalid_package_is_not_built(image, trial_s, expected):
    with pytest.raises(InputError, match=expected):
        build_package(survey_mote(UpdatableMote()).inventory, image, get_signing_key(), trial_s)


WAKE, POWER = update.UNCONFIRMED, update.POWER_LOST


@pytest.mark.parametrize(
    ("boots", "expected"),
    [
        ([(update.CRASHED, 1)], "crashed, or the board was reset: KeyError: 4"),
        ([(update.HUNG, 40)], "hung"),
        ([(WAKE, 300), (WAKE, TRIAL_S - 1), (WAKE, TRIAL_S)], "not confirmed in time"),
        ([(POWER, 100), (WAKE, -5)], "not confirmed in time"),
        ([(POWER, 5000), (WAKE, 5500), (POWER, 0), (POWER, 0)], "lost power"),
    ],
)
def test_last_boot_of_sequence_rolls_back(boots, expected):
    mote = UpdatableMote(make_flash_contents() | {"state/crashes": b"\1\3the old image's"})
    session = run_until(UpdateState.ON_TRIAL, start_transfer(build_package_data(mote), mote), mote)
    assert not mote.files.read("state/crashes")
    if "crashed" in expected:
        mote.files.write("state/crashes", b"\1\1Traceback:\n  File x\nKeyError: 4\n")
    for cause, mote.now_s in boots:
        assert mote.read_installed()[0] == NEW_LIBRARY
        mote.boot(cause)
    assert mote.read_installed() == (OLD_LIBRARY, SETTINGS)
    assert expected in run_until(UpdateState.ROLLED_BACK, session, mote).reason

    run_until(UpdateState.DONE, start_transfer(build_package_data(mote), mote), mote)
    mote.boot(update.CRASHED)
    assert mote.read_installed()[0] == NEW_LIBRARY


def test_late_confirmation_reports_rollback():
    mote = UpdatableMote()
    session = run_until(UpdateState.CONFIRMING, start_transfer(build_package_data(mote), mote), mote)
    mote.boot(update.HUNG)
    run_until(UpdateState.ROLLED_BACK, session, mote)
    assert mote.read_installed()[0] == OLD_LIBRARY
