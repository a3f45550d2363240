from rig import PowerCut, mount_flash

from node_agent.storage import Storage

OLD, NEW = b"old table " * 150, b"NEW TABLE" * 200


def test_write_is_atomic_under_power_cuts():
    flash, storage = mount_flash(), Storage("/motewise/state")
    storage.write("boots", b"\1\7")
    storage.write("table", OLD)
    before, outcomes = bytes(flash.data), []
    while True:
        flash = mount_flash(before)
        flash.cut_at = len(outcomes) + 1
        try:
            assert storage.write("table", NEW)
            break
        except PowerCut:
            mount_flash(flash.left)
        outcomes.append(storage.read("table"))
        assert outcomes[-1] in (OLD, NEW) and storage.read("boots") == b"\1\7"
        assert storage.write("table", b"later") and storage.read("table") == b"later"
    assert len(outcomes) > 10 and storage.read("table") == NEW


def test_full_flash_keeps_old_file_and_frees_space():
    mount_flash()
    storage = Storage("/motewise/state")
    assert storage.read("table") is None
    assert storage.write("table", OLD)
    assert not storage.write("table", bytes(40_000))
    assert storage.read("table") == OLD
    assert storage.write("table", NEW) and storage.read("table") == NEW
