// One boot: start the interpreter, and run `harness` from the ROMFS image of the tools.
#include <stdlib.h>
#include <string.h>

#include "memory_map.h"
#include "py/compile.h"
#include "py/cstack.h"
#include "py/gc.h"
#include "py/mphal.h"
#include "py/runtime.h"
#include "shared/runtime/gchelper.h"
#include "uart.h"

#define STACK_BYTES 16384 // MICROPY_TASK_STACK_SIZE of ports/esp32.

static const char start_script[] =
    "import chip, sys, vfs\n"
    "vfs.mount(vfs.VfsRom(chip.tools), '/tools')\n"
    "sys.path.append('/tools')\n"
    "import harness\n";

// Nothing is frozen. As on a board, the entry ".frozen" of `sys.path` then causes no file system access.
const char mp_frozen_names[] = "";
const char mp_frozen_str_content[] = "";
const uint32_t mp_frozen_str_sizes[] = {0};

int main(int argc, char **argv) {
    mp_cstack_init_with_sp_here(STACK_BYTES);
    gc_init(HEAP, HEAP + REGISTERS->heap_bytes);
    mp_init();
    nlr_buf_t handler;
    if (nlr_push(&handler) != 0) {
        mp_obj_print_exception(&mp_plat_print, MP_OBJ_FROM_PTR(handler.ret_val));
        exit(1);
    }
    mp_lexer_t *lexer = mp_lexer_new_from_str_len(MP_QSTR_start, start_script, strlen(start_script), 0);
    mp_parse_compile_execute(lexer, MP_PARSE_FILE_INPUT, mp_globals_get(), mp_locals_get());
    exit(0);
}

void gc_collect(void) {
    gc_collect_start();
    gc_helper_collect_regs_and_stack();
    gc_collect_end();
}

void nlr_jump_fail(void *exception) {
    exit(2);
}

mp_uint_t mp_hal_stdout_tx_strn(const char *text, size_t size) {
    uart_tx_strn(text, size);
    return size;
}

int mp_hal_stdin_rx_chr(void) {
    return 0;
}

uintptr_t mp_hal_stdio_poll(uintptr_t flags) {
    return 0;
}

// littlefs stamps each file with the time, and `select` has a timeout.
uint64_t mp_hal_time_ns(void) {
    return 0;
}

mp_uint_t mp_hal_ticks_ms(void) {
    static mp_uint_t ticks;
    return ticks++;
}
