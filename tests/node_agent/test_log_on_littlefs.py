"""The reading log under 32-bit MicroPython, on littlefs with an ESP32's geometry and a limited heap."""

import pytest

from controller.control.backfill.receipts import encode_receipt
from testing.log_board_proxy import FIRST_ROUND, PERIOD_MS, list_expected_rows, start_log_board

ROUNDS_PER_DAY = 288
ROMFS_IMAGE_BLOCKS = 448  # The file system of boards/partitions.csv.
BATCH_ROUNDS = 50
"""Their rows take 1.3 KB, which is nearly all that RAM holds."""


@pytest.fixture
def board(micropython32, tmp_path):
    with start_log_board(micropython32, tmp_path / "flash.img", 32) as running:
        running.install_table()
        running("boot", FIRST_ROUND)
        yield running


def test_log_holds_30_days_of_five_sensors_with_constant_heap_and_even_wear(micropython32, tmp_path):
    with start_log_board(micropython32, tmp_path / "flash.img", ROMFS_IMAGE_BLOCKS) as board:
        board.install_table()
        board("boot", FIRST_ROUND)
        live_bytes = [board("run_outage", ROUNDS_PER_DAY) for _ in range(30)]
        assert board.read_rows() == list_expected_rows(range(FIRST_ROUND, FIRST_ROUND + 30 * ROUNDS_PER_DAY))
        erase_counts, log_bytes = board("get_erase_counts"), sum(board("list_files").values())
    print(f"{log_bytes} bytes, {sum(erase_counts)} erases, at most {max(erase_counts)} of one block")
    assert max(live_bytes) - min(live_bytes) < 1000
    assert log_bytes < 300_000
    # Flash endures 100,000 erases of a block, so these limits allow 200 years of outage.
    assert sum(erase_counts) < 2000 and max(erase_counts) <= 40


def _flush_until(board, is_reached):
    """Flush batches until the old and new files satisfy `is_reached`. Undo that flush; return its round."""
    for round in range(FIRST_ROUND, FIRST_ROUND + 100 * BATCH_ROUNDS, BATCH_ROUNDS):
        image, files = board.image.read_bytes(), board("list_files")
        board("flush_rounds", BATCH_ROUNDS)
        if is_reached(files.keys(), board("list_files").keys()):
            board.image.write_bytes(image)
            return round
    raise AssertionError("no flush gives the expected files")


def _prepare_first_write(board):
    return FIRST_ROUND, ""


def _prepare_append(board):
    for round_count in (BATCH_ROUNDS, BATCH_ROUNDS, 30):  # The next batch crosses the end of a block.
        board("flush_rounds", round_count)
    return FIRST_ROUND + 2 * BATCH_ROUNDS + 30, ""


def _prepare_new_segment(board):
    return _flush_until(board, lambda _, new: len(new) == 2), ""


def _prepare_full_log(board):
    return _flush_until(board, lambda old, new: old - new), ""


def _prepare_removal(board):
    round = _flush_until(board, lambda old, new: old - new and "overflow" in old)
    time_ms = (round + BATCH_ROUNDS) * PERIOD_MS
    return round, encode_receipt(time_ms, {0: time_ms}, set(), set()).hex()


def _prepare_full_file_system(board):
    round = _flush_until(board, lambda old, _: len(old) == 2)
    board("fill_file_system")
    return round, ""


@pytest.mark.parametrize(
    ("prepare", "drops_oldest"),
    [
        (_prepare_first_write, False),
        (_prepare_append, False),
        (_prepare_new_segment, False),
        (_prepare_full_log, True),
        (_prepare_removal, True),
        (_prepare_full_file_system, True),
    ],
    ids=lambda value: getattr(value, "__name__", "").removeprefix("_prepare_"),
)
def test_power_cut_in_any_write_keeps_what_was_written(board, prepare, drops_oldest):
    round, receipt = prepare(board)
    later_round = round + 2 * BATCH_ROUNDS
    board("boot", round)
    before = board.read_rows()
    assert before == list_expected_rows(range(round - len(before), round))

    def boot_and_append():
        """Return the rows that the board boots with."""
        board("boot", later_round)
        rows = board.read_rows()
        board("flush_rounds", 5)
        board("boot", later_round + 5)
        assert board.read_rows()[-5:] == list_expected_rows(range(later_round, later_round + 5))
        return rows

    outcomes = [boot_and_append() for _ in board.iter_power_cuts("flush_rounds", BATCH_ROUNDS, receipt)]
    after, added = boot_and_append(), list_expected_rows(range(round, round + BATCH_ROUNDS))
    if receipt:
        assert after == []
        assert all(rows == before[len(before) - len(rows) :] for rows in outcomes)
    else:
        kept = after[:-BATCH_ROUNDS]
        assert after == (before + added)[-len(after) :] and (kept != before) == drops_oldest
        assert all(rows in (before, kept, after) for rows in outcomes)
    print(len(outcomes), "cuts")
    assert outcomes[0] == before and len(outcomes) >= 3


def test_overflow_is_known_after_a_reset(board):
    round = _flush_until(board, lambda old, new: old - new)
    board("boot", round)
    assert board("print_values") == 0
    board("flush_rounds", BATCH_ROUNDS)
    board("boot", round + BATCH_ROUNDS)
    oldest_round = board.read_rows()[0][0]
    assert FIRST_ROUND < oldest_round <= board("print_values") * 1000 // PERIOD_MS


def test_rows_stay_in_ram_while_no_block_is_free(board):
    board("fill_file_system")
    board("boot", FIRST_ROUND)
    board("run_outage", 30)
    assert board.read_rows() == list_expected_rows(range(FIRST_ROUND, FIRST_ROUND + 30))


@pytest.mark.parametrize(("period", "period_ms"), [("1s", 1000), ("500ms", 500)])
def test_batch_of_rounds_beyond_30_bits_is_read_back(board, period, period_ms):
    first_round = FIRST_ROUND * PERIOD_MS // period_ms
    board.install_table(f"{period} REPORT EVERY 10s")
    board("boot", first_round)
    sent = board("list_sent_rounds", 40)
    assert len(sent) > 20 and sent == [
        round & 0xFFFF for round in range(first_round, first_round + len(sent))
    ]
