"""The flashed files wake on the chip bench within their budgets, and behave as in the emulator."""

import pytest

from controller.network import wakes
from hil.emulator.testbed import KEY
from hil.flashing.settings import FlashOptions
from node_agent.core.agent import Agent
from protocol import frames
from protocol.wire import encode_blob, encode_varints
from testing.chip.machine import ESP32_FREE_HEAP, Chip
from testing.chip.measurements import (
    HEAP_BUDGETS,
    INSTRUCTION_BUDGETS,
    READ_BUDGETS,
    iter_replays,
    measure_wake,
    run_wake,
)
from testing.chip.scenarios import (
    PARENT,
    RELAY,
    RELAY_SQL,
    put_to_sleep,
    record_relay,
    run_until_asleep,
    wake,
)

pytestmark = pytest.mark.chip
each_wake = pytest.mark.parametrize("sample_only", [False, True], ids=["relay", "sampler"])


def _list_frames(run):
    security = frames.FrameSecurity(KEY, PARENT, bytes(frames.SEED_BYTES))
    lines = [line.split()[1] for line in run.output.splitlines() if line.startswith("frame:")]
    return [security.open(bytes.fromhex(line)) for line in lines]


@each_wake
def test_wake_stays_within_budgets(romfs, sample_only):
    cost = measure_wake(romfs, sample_only)
    assert cost.instruction_count <= INSTRUCTION_BUDGETS[romfs, sample_only]
    assert cost.read_bytes <= READ_BUDGETS[romfs]


@pytest.mark.xfail(strict=True, reason="loading the sampler's modules alone takes 3 million instructions")
def test_romfs_wake_that_only_samples_takes_half_of_relay_budget():
    assert measure_wake(True, True).instruction_count <= INSTRUCTION_BUDGETS[True, False] // 2


@pytest.mark.parametrize(
    ("romfs", "sample_only", "charged_count"),
    [
        (False, False, wakes.STOCK_WAKE_INSTRUCTIONS),
        (False, True, wakes.STOCK_SAMPLE_INSTRUCTIONS),
        (True, False, wakes.ROMFS_WAKE_INSTRUCTIONS),
        (True, True, wakes.ROMFS_SAMPLE_INSTRUCTIONS),
    ],
)
def test_profiles_charge_the_counted_instructions(romfs, sample_only, charged_count):
    assert charged_count == pytest.approx(measure_wake(romfs, sample_only).instruction_count, rel=0.03)


@each_wake
def test_wake_ends_in_deep_sleep_and_writes_no_flash(romfs, sample_only):
    run = run_wake(romfs, sample_only)
    assert (run.ending, run.step_count) == ("DeepSleep", 0), run.output
    assert run.stack_bytes < 12_000


def test_wake_that_only_samples_loads_no_radio_code(romfs):
    sampler, relay = run_wake(romfs, True), run_wake(romfs, False)
    assert not _list_frames(sampler)
    assert {name for name in set(relay.modules) - set(sampler.modules) if "." in name} >= {
        "node_agent.core.agent",
        "node_agent.radios.esp_now",
    }


def test_woken_relay_sends_data_to_its_parent(romfs):
    sent = _list_frames(run_wake(romfs, False))
    assert {frame.sender for frame in sent} == {RELAY}
    assert frames.DATA in {frame.kind for frame in sent}


def test_wake_imports_no_module_twice(romfs):
    with Chip(romfs) as chip:
        run = wake(chip, put_to_sleep(chip, run_until_asleep(RELAY_SQL)[1]), "imports")
    assert "mw_startup" in run.loaded_overlays
    assert len(set(run.loaded_overlays)) == len(run.loaded_overlays), run.loaded_overlays


def test_relay_sends_the_emulated_frames_within_heap_budget(romfs):
    for run in iter_replays(romfs, [HEAP_BUDGETS[romfs], ESP32_FREE_HEAP]):
        assert run.is_identical, run.output


@pytest.mark.xfail(strict=True, reason="the overlays that install a table do not fit beside the agent")
def test_stock_relay_takes_a_table_in_96_kb():
    (run,) = iter_replays(False, [96_000])
    assert run.is_identical


def test_no_round_leaks_a_heap_block():
    (run,) = iter_replays(True, [ESP32_FREE_HEAP], record_relay(100))
    assert run.is_identical
    # The histories are full after 40 rounds. A block has 16 bytes.
    assert run.heap_samples[99] - run.heap_samples[39] < 60 * 16


def test_description_has_the_cost_of_each_driver(romfs, monkeypatch):
    suspend = Agent.suspend

    def suspend_undescribed(agent, *arguments):
        reporter = agent.reporter
        previous = reporter._described, reporter._due_local_ms
        reporter._described, reporter._due_local_ms = False, 0
        state = suspend(agent, *arguments)
        reporter._described, reporter._due_local_ms = previous
        return state

    monkeypatch.setattr(Agent, "suspend", suspend_undescribed)
    options = FlashOptions(sensors=("temperature=adc:3", "soil=ds18b20:5"))
    with Chip(romfs) as chip:
        run = wake(chip, put_to_sleep(chip, run_until_asleep(RELAY_SQL)[1], options))
    expected = (
        b"\x02" + encode_blob(encode_varints(1, 1, 0, 1)) + encode_blob(encode_varints(750, 30, 1500, 0))
    )
    assert any(expected in frame.body for frame in _list_frames(run)), run.output
