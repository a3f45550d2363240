# Adds the partition table and the manifest to one of MicroPython's generic boards.
configure_file(${CMAKE_CURRENT_LIST_DIR}/sdkconfig.in ${CMAKE_BINARY_DIR}/sdkconfig.romfs @ONLY)
list(APPEND SDKCONFIG_DEFAULTS ${CMAKE_BINARY_DIR}/sdkconfig.romfs)
set(MICROPY_FROZEN_MANIFEST ${CMAKE_CURRENT_LIST_DIR}/manifest.py)
