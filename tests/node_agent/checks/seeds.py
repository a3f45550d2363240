import machine
from rig import load_settings, mount_flash

from node_agent import runtime
from node_agent.core.boot_counter import increment_boot_count
from node_agent.storage import Storage


class _ConstantGenerator:
    """The worst case of an ESP32's `os.urandom` with Wi-Fi off."""

    urandom = bytes


def _boot_board(name):
    return runtime.Runtime(load_settings(name), Storage("/motewise/state"), False)


def test_esp_now_mote_draws_seed_with_wifi_on():
    mount_flash()
    board = _boot_board("mote")
    assert len({board.urandom(8) for _ in range(20)}) == 20 and len(board.urandom(3)) == 3
    assert "wifi" in machine.radios_on


def test_lora_seeds_differ_by_boot_and_board_without_entropy():
    runtime.os, seeds = _ConstantGenerator, set()
    for unique_id in (b"first", b"second"):
        machine.unique_id = lambda unique_id=unique_id: unique_id
        mount_flash()
        for _ in range(5):
            board = _boot_board("sx1262")
            seeds.add(board.urandom(7))  # In the order of `Agent.__init__`.
            increment_boot_count(board)
    assert len(seeds) == 10
