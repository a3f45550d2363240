"""The controller's session against the real updater."""

import random
from dataclasses import replace

import pytest

from controller.errors import InputError
from controller.updates.package import Image, build_package
from controller.updates.session import MIN_DATAGRAM_BYTES, UpdateSession, UpdateState
from protocol import update
from testing.update_motes import (
    IMAGE,
    NEW_LIBRARY,
    NEW_SETTINGS,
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
    update_over_lossy_channel,
)


@pytest.mark.parametrize("loss", [0, 0.2, 0.5])
def test_update_survives_loss_duplication_reordering_and_restarts(loss):
    for seed in range(1, 5):
        mote = UpdatableMote()
        session = update_over_lossy_channel(mote, IMAGE, seed, loss)
        assert session.state is UpdateState.DONE
        assert mote.read_installed() == (NEW_LIBRARY, NEW_SETTINGS)
        assert set(mote.files.contents) == {*make_flash_contents(NEW_LIBRARY), "state/update"}
        assert session.progress[0] == session.progress[1] > 6000


def test_package_contains_only_differences():
    package = build_package(survey_mote(UpdatableMote()).inventory, IMAGE, get_signing_key(), TRIAL_S)
    assert package.sent_files == ("node_agent/boot.mpy", "node_agent/radios/b.mpy")
    assert package.changed_settings == ("sensors", "battery")
    assert len(package.data) < 6000 + 600


def test_up_to_date_mote_gets_no_package():
    session = survey_mote(UpdatableMote())
    image = Image(2, 6, OLD_LIBRARY, {"sensors": [], "absent": None})
    assert build_package(session.inventory, image, get_signing_key(), TRIAL_S) is None
    session.offer_package(None)
    assert session.state is UpdateState.UP_TO_DATE and session.build_burst(100) == []


@pytest.mark.parametrize("keeps", [True, False])
def test_extension_is_retained_or_removed_without_transfer(keeps):
    extension = {update.EXTENSION: b"the owner's"}
    mote = UpdatableMote(make_flash_contents(OLD_LIBRARY | extension))
    run_until(
        UpdateState.DONE,
        start_transfer(build_package_data(mote, replace(IMAGE, keeps_extension=keeps)), mote),
        mote,
    )
    assert mote.read_installed()[0] == NEW_LIBRARY | (extension if keeps else {})


def test_passwords_are_not_transmitted():
    secrets = {name: {"module": name, "password": "hunter2"} for name in ("wifi", "uplink")}
    mote = UpdatableMote(make_flash_contents(OLD_LIBRARY, SETTINGS | secrets))
    session = survey_mote(mote)
    assert b"hunter2".hex() not in session.to_json()
    assert session.inventory.settings["wifi"] == {"module": "wifi"}
    session.offer_package(build_package_data(mote))
    run_until(UpdateState.DONE, session, mote)
    assert mote.read_installed()[1] == NEW_SETTINGS | secrets


def test_only_lost_chunks_are_retransmitted():
    mote = UpdatableMote()
    session = start_transfer(build_package_data(mote), mote)
    first = session.build_burst(100)
    for index, message in enumerate(first):
        if index not in (0, 7) and (reply := mote.handle_request(message)):
            session.on_reply(reply)
    offsets = [
        [update.decode(message)[2][1] for message in burst] for burst in (first, session.build_burst(100))
    ]
    assert [offset for offset in offsets[1] if offset in offsets[0]] == [offsets[0][0], offsets[0][7]]


def test_reply_with_many_gaps_fits_minimum_datagram():
    mote = UpdatableMote()
    package = build_package_data(mote)
    for offset in range(100_000, 190_000, 1000):
        reply = mote.handle_request(
            update.encode(update.CHUNK, update.compute_tag(package), [1 << 20, offset], bytes(200))
        )
    assert len(reply) <= MIN_DATAGRAM_BYTES
    assert len(mote.files.list_files("download")) <= update.MAX_PENDING_CHUNKS + 1


def test_unresponsive_mote_costs_one_short_frame_per_period_without_retransmission():
    mote = UpdatableMote()
    session = start_transfer(build_package_data(mote), mote)
    first = session.build_burst(100)
    for message in first:
        mote.handle_request(message)
    assert [sum(map(len, session.build_burst(100))) for _ in range(5)] == [8] * 5
    assert session.unanswered_bursts == 6
    exchange_burst(session, mote)
    assert session.progress[0] == sum(len(update.decode(message)[3]) for message in first)


def test_new_session_resumes_from_mote_progress():
    mote = UpdatableMote()
    session = start_transfer(build_package_data(mote), mote)
    exchange_burst(session, mote), exchange_burst(session, mote)
    new_session = start_transfer(build_package_data(mote), mote)
    exchange_burst(new_session, mote)
    assert new_session.progress == session.progress and session.progress[0] > 4000


def test_new_package_replaces_partial_transfer():
    mote = UpdatableMote()
    exchange_burst(start_transfer(build_package_data(mote), mote), mote)
    library = OLD_LIBRARY | {"x.mpy": random.Random(2).randbytes(4000)}
    run_until(UpdateState.DONE, start_transfer(build_package_data(mote, Image(2, 6, library)), mote), mote)
    assert mote.read_installed() == (library, SETTINGS)


def test_survey_waits_for_abandoned_trial_to_end():
    mote, session = UpdatableMote(), UpdateSession()
    run_until(UpdateState.ON_TRIAL, start_transfer(build_package_data(mote), mote), mote)
    exchange_burst(session, mote)
    assert session.state is UpdateState.SURVEYING and "earlier update" in session.reason
    mote.boot(update.HUNG)
    assert run_until(UpdateState.SURVEYED, session, mote).inventory.serial == 1 and not session.reason


@pytest.mark.parametrize("max_bytes", [70, 190])
def test_cost_matches_traffic_and_estimate(max_bytes):
    mote, datagrams = UpdatableMote(), []
    session = start_transfer(build_package_data(mote), mote)
    initial, estimate = session.cost, session.estimate_remaining_cost(max_bytes)
    while burst := session.build_burst(max_bytes):
        reply = [mote.handle_request(message) for message in burst][-1]
        session.on_reply(reply)
        datagrams += [*burst, reply]
    assert session.cost.frames - initial.frames == len(datagrams) == estimate.frames
    assert session.cost.payload_bytes - initial.payload_bytes == sum(map(len, datagrams))
    assert estimate.payload_bytes == pytest.approx(sum(map(len, datagrams)), rel=0.01)


def test_corrupt_datagrams_raise_no_exception():
    rng = random.Random(3)

    def corrupt_datagram(datagram):
        changed = bytearray(datagram[: rng.choice([len(datagram), rng.randint(1, len(datagram))])])
        changed[rng.randrange(min(12, len(changed)))] = rng.randrange(256)
        return bytes(changed) if rng.random() < 0.3 else datagram

    for _ in range(40):
        mote, session = UpdatableMote(), UpdateSession()
        for _ in range(12):
            if session.state is UpdateState.SURVEYED:
                session.offer_package(build_package_data(UpdatableMote()))
            for message in session.build_burst(100):
                if reply := mote.handle_request(corrupt_datagram(message)):
                    session.on_reply(corrupt_datagram(reply))
        assert mote.read_installed() in ((OLD_LIBRARY, SETTINGS), (NEW_LIBRARY, NEW_SETTINGS))


STORED_SESSION = (
    '{"version":1,"state":"sending","reason":"","cost":{"frames":4,"payload_bytes":90},"asked":2,"heard":2,'
    '"description":"","description_tag":"","package":"00010203","held":[[0,1],[2,4]],"trial_replies":0}'
)


def test_version_1_stored_session_resumes():
    session = UpdateSession.from_json(STORED_SESSION)
    assert session.progress == (3, 4)
    assert session.build_burst(70) == [b"\x21" + bytes.fromhex("054edec1") + b"\2\3\1" + b"\1"]


@pytest.mark.parametrize(
    "text", ["", "[]", STORED_SESSION.replace(":1,", ":2,", 1), STORED_SESSION.replace("sending", "x")]
)
def test_corrupt_or_newer_stored_session_is_rejected(text):
    with pytest.raises(InputError, match="a stored update cannot be read"):
        UpdateSession.from_json(text)
