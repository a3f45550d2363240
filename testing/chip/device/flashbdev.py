"""The ESP32 port's frozen module that names the file system's partition."""

import chip

bdev = chip.file_system
