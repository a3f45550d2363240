# Bare-metal MicroPython for QEMU's RV32IMC, configured like the ESP32-C3's. `.ci/chip` runs this file.
include $(SOURCE)/py/mkenv.mk
QSTR_DEFS = $(BUILD)/bench_names.h
include $(TOP)/py/py.mk
MICROPY_VFS_LFS2 = 1
include $(TOP)/extmod/extmod.mk

CROSS_COMPILE = riscv64-unknown-elf-
QEMU_PORT = ports/qemu
AFLAGS = -mabi=ilp32 -march=rv32imc -misa-spec=2.2
TARGET_FLAGS = $(AFLAGS) --specs=picolibc.specs
CFLAGS += $(TARGET_FLAGS) -std=gnu99 -O2 -DNDEBUG -ffunction-sections -fdata-sections -DQEMU_SOC_VIRT \
	-I. -I$(TOP) -I$(BUILD) -I$(TOP)/$(QEMU_PORT) -I$(TOP)/lib/mbedtls/include \
	-DMICROPY_SSL_MBEDTLS=1 -DMBEDTLS_CONFIG_FILE='"crypto_config.h"'

SRC_C = main.c chip.c shared/runtime/sys_stdio_mphal.c
SUPPORT_C = shared/libc/string0.c shared/runtime/gchelper_native.c shared/runtime/stdout_helpers.c \
	shared/runtime/interrupt_char.c shared/timeutils/timeutils.c $(SRC_LIB_LIBM_C) $(SRC_LIB_LIBM_SQRT_SW_C) \
	$(addprefix $(QEMU_PORT)/, uart.c mcu/rv32/interrupts.c mcu/rv32/startup.c) \
	$(addprefix lib/mbedtls/library/, aes.c sha256.c platform_util.c)
SRC_QSTR += $(SRC_C)
OBJ = $(PY_O) $(addprefix $(BUILD)/, $(SRC_C:.c=.o) $(SUPPORT_C:.c=.o) \
	$(QEMU_PORT)/mcu/rv32/entrypoint.o shared/runtime/gchelper_rv32i.o)

all: $(BUILD)/firmware.elf

$(BUILD)/firmware.elf: $(OBJ)
	$(CC) $(TARGET_FLAGS) -T $(TOP)/$(QEMU_PORT)/mcu/rv32/virt.ld -Wl,--gc-sections -o $@ $^

# MicroPython searches the names on its heap linearly. Those of the bench's own scripts are built in, as those
# of the modules that they stand in for are on a board, so that the firmware is not charged for them.
$(QSTR_DEFS):
	mkdir -p $(BUILD)
	$(PYTHON) ../build_inputs.py names >$@

include $(TOP)/py/mkrules.mk
