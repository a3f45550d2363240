"""The size of the bytecode that `motewise flash` copies, from minimal to full board configurations."""

from hil.flashing.image import LIBRARY, build_image
from hil.flashing.settings import make_settings
from testing.board_options import BOARDS


def main() -> None:
    print(f"{'bytes of .mpy':30}{'files':>6}{'overlays':>10}{'updater':>9}{'total':>8}")
    for name, options in BOARDS.items():
        sizes = {path: len(data) for path, data in build_image(make_settings(options, 1, "esp32")).items()}
        overlays, updater, total = (
            sum(size for path, size in sizes.items() if path.startswith(f"{LIBRARY}/{prefix}"))
            for prefix in ("mw/", "node_agent/update", "")
        )
        print(f"{name:30}{len(sizes):6}{overlays:10,}{updater:9,}{total:8,}")


if __name__ == "__main__":
    main()
