"""Flash several boards concurrently. One failure does not stop the others."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future

from controller.errors import InputError
from hil.flashing.install import FlashJob, Progress, flash_board
from protocol.frames import MAX_ADDRESS


def assign_addresses(ports: list[str], first: int | None, gateway: bool) -> dict[str, int | None]:
    """Return the address for each port, or None where the board keeps its current one."""
    if first is None:
        if gateway and len(ports) > 1:
            raise InputError("several gateways need distinct ids; give the first with --id")
        return dict.fromkeys(ports)
    if not 0 <= first <= MAX_ADDRESS + 1 - len(ports):
        raise InputError(f"--id {first}: every board's id must be from 0 to {MAX_ADDRESS}")
    return {port: first + index for index, port in enumerate(ports)}


def install_all(
    boards: dict[str, int | None], job: FlashJob, progress: Progress
) -> Iterator[tuple[str, str | InputError]]:
    """Yield each port, in order, with its summary or its error."""
    futures: dict[str, Future[str | InputError]] = {port: Future() for port in boards}

    def run_worker(port: str) -> None:
        try:
            summary = flash_board(port, boards[port], job, lambda text: progress(f"{port}: {text}"))
            futures[port].set_result(summary)
        except InputError as error:
            futures[port].set_result(error)
        except Exception as error:
            futures[port].set_exception(error)

    for port in boards:
        # Daemon threads, unlike a pool's, end at Ctrl-C. Flashing is safe to interrupt at any point.
        threading.Thread(target=run_worker, args=(port,), daemon=True).start()
    for port, future in futures.items():
        yield port, future.result()
