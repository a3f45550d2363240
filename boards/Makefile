# Builds build/$(BOARD).bin, a MicroPython image with ROMFS. Source ESP-IDF's export.sh first.
BOARD ?= ESP32
MICROPYTHON_VERSION := v1.26.1
IDF_VERSION := v5.4.2

SOURCE := build/micropython-$(MICROPYTHON_VERSION)
# A BUILD on the command line would also reach the make that builds mpy-cross, so the port's default is used.
PORT_MAKE := $(MAKE) -C $(SOURCE)/ports/esp32 BOARD=$(BOARD) BOARD_DIR=$(CURDIR)/$(BOARD)

.PHONY: image check

image: check | $(SOURCE)
	$(MAKE) -C $(SOURCE)/mpy-cross
	$(PORT_MAKE) submodules
	$(PORT_MAKE)
	cp $(SOURCE)/ports/esp32/build-$(BOARD)/firmware.bin build/$(BOARD).bin

check:
	@test -f $(BOARD)/mpconfigboard.cmake || { echo "BOARD=$(BOARD): expected one of $(wildcard ESP32*)"; exit 1; }
	@idf.py --version | grep -qF $(IDF_VERSION) || { echo "source export.sh of ESP-IDF $(IDF_VERSION) first"; exit 1; }

$(SOURCE): | check
	git clone --depth 1 --branch $(MICROPYTHON_VERSION) https://github.com/micropython/micropython.git $@
