// The memory that the host shares with the machine. testing/chip/machine.py has the same map.
#include <stdint.h>

#define SECTOR_BYTES 4096
#define REGISTERS ((volatile registers_t *)0x81000000)
#define ROMFS ((uint8_t *)0x81040000)
#define FILE_SYSTEM ((uint8_t *)0x81100000)
#define FILE_SYSTEM_BYTES 0x200000
#define HEAP ((uint8_t *)0x81300000)
#define TOOLS ((uint8_t *)0x81400000)
#define TOOLS_BYTES 0x1000000

#define EXIT_POWER_CUT 3

typedef struct {
    uint32_t heap_bytes;
    uint32_t romfs_bytes; // 0 on stock MicroPython, which has no such partition.
    uint32_t power_cut_step; // The erase or write, counted from 1, during which the power fails.
    uint32_t step_count, erase_count, written_bytes, read_count, read_bytes;
} registers_t;
