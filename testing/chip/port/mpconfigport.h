// The settings of ports/esp32 that affect instructions or heap, without its hardware and networking.
#include <alloca.h>
#include <stddef.h>
#include <stdint.h>

#define MICROPY_CONFIG_ROM_LEVEL MICROPY_CONFIG_ROM_LEVEL_EXTRA_FEATURES
#define MICROPY_ALLOC_PATH_MAX 128
#define MICROPY_ENABLE_EMERGENCY_EXCEPTION_BUF 1
#define MICROPY_ENABLE_GC 1
#define MICROPY_ERROR_REPORTING MICROPY_ERROR_REPORTING_NORMAL
#define MICROPY_FLOAT_IMPL MICROPY_FLOAT_IMPL_FLOAT
#define MICROPY_LONGINT_IMPL MICROPY_LONGINT_IMPL_MPZ
#define MICROPY_OPT_COMPUTED_GOTO 1
#define MICROPY_PERSISTENT_CODE_LOAD 1
#define MICROPY_READER_VFS 1
#define MICROPY_STACK_CHECK_MARGIN 1024
#define MICROPY_MODULE_FROZEN_STR (1)
#define MICROPY_VFS 1
#define MICROPY_VFS_ROM 1
#define MICROPY_VFS_ROM_IOCTL 1

#define MICROPY_PY_ALL_INPLACE_SPECIAL_METHODS 1
#define MICROPY_PY_CRYPTOLIB 1
#define MICROPY_PY_HASHLIB_MD5 0
#define MICROPY_PY_HASHLIB_SHA1 0
#define MICROPY_PY_OS_INCLUDEFILE "urandom.h"
#define MICROPY_PY_OS_URANDOM 1
#define MICROPY_PY_SYS_PLATFORM "esp32"

// There is no console input, and `time` and `machine` are the stand-ins that chip.c delegates to.
#define MICROPY_PY_ASYNCIO 0
#define MICROPY_PY_BUILTINS_HELP 0
#define MICROPY_PY_BUILTINS_INPUT 0
#define MICROPY_PY_MACHINE 0
#define MICROPY_PY_SSL 0
#define MICROPY_PY_TIME 0

#define MICROPY_HW_BOARD_NAME "QEMU"
#define MICROPY_HW_MCU_NAME "ESP32C3"
#define MP_NEED_LOG2 1
#define MP_SSIZE_MAX 0x7fffffff
#define MP_STATE_PORT MP_STATE_VM
#define UINT_FMT "%lu"
#define INT_FMT "%ld"

typedef int32_t mp_int_t;
typedef uint32_t mp_uint_t;
typedef long mp_off_t;
