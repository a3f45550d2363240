"""The persistent boot count, and the install id that is generated after flashing."""

from node_agent.settings import BOOT_COUNT_FILE
from protocol import overlay
from protocol.wire import FormatError, Reader, encode_varints

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_agent.board import Board

_FILE_FORMAT = 2  # Format 1 has the count alone.
_INSTALL_ID_MASK = (1 << 28) - 1  # Four bytes as a varint, and a small integer on boards.


@overlay("clock")
def increment_boot_count(board: "Board") -> tuple[int, int]:
    """Return the install id and the new boot count."""
    count = install_id = 0
    try:
        reader = Reader(board.storage.read(BOOT_COUNT_FILE) or b"", 1)
        count = reader.read_varint()
        install_id = reader.read_varint()
    except FormatError:
        install_id = int.from_bytes(board.urandom(4), "big") & _INSTALL_ID_MASK | 1
    board.storage.write(BOOT_COUNT_FILE, encode_varints(_FILE_FORMAT, count + 1, install_id))
    return install_id, count + 1
