"""The conditions under which the controller confirms an image on trial."""

from controller.updates.session import UpdateState
from hil.benches.emulated import build_firmware_files
from hil.flashing.release import ChangeSet, build_mote_package
from testing.testbeds import COUNT_SQL, get_events, make_mesh, start_testbed
from testing.update_motes import get_signing_key


def _start_trial(period, trial_s):
    """Return a testbed that samples every `period`, and its session whose image is on trial for `trial_s`."""
    testbed, key = start_testbed(make_mesh([(1, 2)]), COUNT_SQL.replace("30s", period)), get_signing_key()
    mote, updates = testbed.controller.topology.motes[2], testbed.controller.updates
    testbed.world.get_board(2).files.contents |= build_firmware_files(2, key)
    updates.start_session(mote)
    testbed.poll_controller()
    testbed.run_for(5000)
    session = updates.sessions[2]
    updates.offer_package(
        mote, build_mote_package(session.inventory, ChangeSet(sensors=("adc:34",)), key, trial_s).data
    )
    testbed.poll_controller()
    testbed.run_for(120_000)
    assert session.state is UpdateState.CONFIRMING
    return testbed, session


def test_rx_on_mote_is_confirmed_only_after_sampling():
    testbed, session = _start_trial("10 min", 3600)
    testbed.run_for(600_000)
    assert session.state is UpdateState.DONE and not get_events(testbed, "rebooted")


def test_clock_step_does_not_confirm_image_before_first_sample():
    testbed, session = _start_trial("1 h", 86_400)
    testbed.step_clock(7 * 86_400_000)
    testbed.run_for(600_000)
    testbed.poll_controller()
    assert abs(testbed.controller.now - testbed.wall_ms) < 1000 and session.state is UpdateState.CONFIRMING
