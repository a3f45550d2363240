// The module `chip`: counters, NOR flash partitions, and built-in modules that delegate to stand-ins.
#include <stdlib.h>
#include <string.h>

#include "extmod/vfs.h"
#include "memory_map.h"
#include "py/mperrno.h"
#include "py/objarray.h"
#include "py/runtime.h"

#define STACK_FILL 0xBBBBBBBB // The start-up code fills the stack with it.

extern uint32_t _sstack[], _estack[];

// A block device like `esp32.Partition`. A write can only clear bits, and a power cut tears it.

typedef struct {
    mp_obj_base_t base;
    uint8_t *start;
} partition_t;

static uint32_t get_size(const partition_t *partition) {
    return partition->start == ROMFS ? REGISTERS->romfs_bytes : FILE_SYSTEM_BYTES;
}

static uint8_t *locate(mp_obj_t self, mp_obj_t block, mp_int_t offset, size_t size) {
    const partition_t *partition = MP_OBJ_TO_PTR(self);
    size_t position = mp_obj_get_int(block) * SECTOR_BYTES + offset;
    if (position + size > get_size(partition)) {
        mp_raise_OSError(-0x104); // ESP_ERR_INVALID_SIZE
    }
    return partition->start + position;
}

// Write `data`, or erase if it is NULL.
static void modify(uint8_t *target, const uint8_t *data, size_t size) {
    bool torn = ++REGISTERS->step_count == REGISTERS->power_cut_step;
    for (size_t index = 0; index < (torn ? size / 2 : size); index++) {
        target[index] = data ? target[index] & data[index] : 0xFF;
    }
    if (torn) {
        exit(EXIT_POWER_CUT);
    }
    REGISTERS->erase_count += !data;
    REGISTERS->written_bytes += data ? size : 0;
}

static mp_obj_t read_blocks(size_t count, const mp_obj_t *args) {
    mp_buffer_info_t buffer;
    mp_get_buffer_raise(args[2], &buffer, MP_BUFFER_WRITE);
    memcpy(buffer.buf, locate(args[0], args[1], count > 3 ? mp_obj_get_int(args[3]) : 0, buffer.len), buffer.len);
    REGISTERS->read_count++;
    REGISTERS->read_bytes += buffer.len;
    return mp_const_none;
}
static MP_DEFINE_CONST_FUN_OBJ_VAR_BETWEEN(read_blocks_obj, 3, 4, read_blocks);

static mp_obj_t write_blocks(size_t count, const mp_obj_t *args) {
    mp_buffer_info_t buffer;
    mp_get_buffer_raise(args[2], &buffer, MP_BUFFER_READ);
    modify(locate(args[0], args[1], mp_obj_get_int(args[3]), buffer.len), buffer.buf, buffer.len);
    return mp_const_none;
}
static MP_DEFINE_CONST_FUN_OBJ_VAR_BETWEEN(write_blocks_obj, 4, 4, write_blocks);

static mp_obj_t control_device(mp_obj_t self, mp_obj_t operation, mp_obj_t block) {
    switch (mp_obj_get_int(operation)) {
        case MP_BLOCKDEV_IOCTL_BLOCK_COUNT:
            return MP_OBJ_NEW_SMALL_INT(get_size(MP_OBJ_TO_PTR(self)) / SECTOR_BYTES);
        case MP_BLOCKDEV_IOCTL_BLOCK_SIZE:
            return MP_OBJ_NEW_SMALL_INT(SECTOR_BYTES);
        case MP_BLOCKDEV_IOCTL_BLOCK_ERASE:
            modify(locate(self, block, 0, SECTOR_BYTES), NULL, SECTOR_BYTES);
    }
    return MP_OBJ_NEW_SMALL_INT(0);
}
static MP_DEFINE_CONST_FUN_OBJ_3(control_device_obj, control_device);

static mp_int_t map_partition(mp_obj_t self, mp_buffer_info_t *buffer, mp_uint_t flags) {
    const partition_t *partition = MP_OBJ_TO_PTR(self);
    *buffer = (mp_buffer_info_t){partition->start, get_size(partition), 'B'};
    return partition->start != ROMFS || flags != MP_BUFFER_READ;
}

static const mp_rom_map_elem_t partition_methods[] = {
    {MP_ROM_QSTR(MP_QSTR_readblocks), MP_ROM_PTR(&read_blocks_obj)},
    {MP_ROM_QSTR(MP_QSTR_writeblocks), MP_ROM_PTR(&write_blocks_obj)},
    {MP_ROM_QSTR(MP_QSTR_ioctl), MP_ROM_PTR(&control_device_obj)},
};
static MP_DEFINE_CONST_DICT(partition_dict, partition_methods);
static MP_DEFINE_CONST_OBJ_TYPE(
    partition_type, MP_QSTR_Partition, MP_TYPE_FLAG_NONE, buffer, map_partition, locals_dict, &partition_dict);

static const partition_t file_system = {{&partition_type}, FILE_SYSTEM};
static const partition_t romfs = {{&partition_type}, ROMFS};

mp_obj_t mp_vfs_rom_ioctl(size_t count, const mp_obj_t *args) {
    if (mp_obj_get_int(args[0]) == MP_VFS_ROM_IOCTL_GET_NUMBER_OF_SEGMENTS) {
        return MP_OBJ_NEW_SMALL_INT(REGISTERS->romfs_bytes > 0);
    }
    return REGISTERS->romfs_bytes ? MP_OBJ_FROM_PTR(&romfs) : MP_OBJ_NEW_SMALL_INT(-MP_EINVAL);
}

// On a board, an import of these modules searches `sys.path` first. A stand-in in `sys.modules` would hide that.

static const mp_obj_dict_t no_globals = {{&mp_type_dict}, {.is_fixed = 1, .is_ordered = 1}};
const mp_obj_module_t time_module = {{&mp_type_module}, (mp_obj_dict_t *)&no_globals};
const mp_obj_module_t machine_module = {{&mp_type_module}, (mp_obj_dict_t *)&no_globals};

void delegate_attribute(mp_obj_t module, qstr attribute, mp_obj_t *destination) {
    mp_obj_t standin = MP_STATE_VM(standins)[module == MP_OBJ_FROM_PTR(&machine_module)];
    if (standin && destination[0] == MP_OBJ_NULL) {
        mp_load_method_maybe(standin, attribute, destination);
    }
}

static mp_obj_t set_standins(mp_obj_t time, mp_obj_t machine) {
    MP_STATE_VM(standins)[0] = time;
    MP_STATE_VM(standins)[1] = machine;
    return mp_const_none;
}
static MP_DEFINE_CONST_FUN_OBJ_2(set_standins_obj, set_standins);

MP_REGISTER_ROOT_POINTER(mp_obj_t standins[2]);
MP_REGISTER_EXTENSIBLE_MODULE(MP_QSTR_time, time_module);
MP_REGISTER_EXTENSIBLE_MODULE(MP_QSTR_machine, machine_module);
MP_REGISTER_MODULE_DELEGATION(time_module, delegate_attribute);
MP_REGISTER_MODULE_DELEGATION(machine_module, delegate_attribute);

// Counters.

// Return the instructions, flash reads and bytes read since power-on, each modulo 2^30.
static mp_obj_t read_counters(void) {
    uint32_t instructions;
    __asm volatile("csrr %0, minstret" : "=r"(instructions));
    mp_obj_t counters[] = {
        MP_OBJ_NEW_SMALL_INT(instructions & 0x3FFFFFFF),
        MP_OBJ_NEW_SMALL_INT(REGISTERS->read_count),
        MP_OBJ_NEW_SMALL_INT(REGISTERS->read_bytes),
    };
    return mp_obj_new_tuple(MP_ARRAY_SIZE(counters), counters);
}
static MP_DEFINE_CONST_FUN_OBJ_0(read_counters_obj, read_counters);

static mp_obj_t get_stack_peak(void) {
    uint32_t *word = _sstack;
    while (*word == STACK_FILL) {
        word++;
    }
    return MP_OBJ_NEW_SMALL_INT((_estack - word) * sizeof(*word));
}
static MP_DEFINE_CONST_FUN_OBJ_0(get_stack_peak_obj, get_stack_peak);

static mp_obj_t power_off(void) {
    exit(0);
}
static MP_DEFINE_CONST_FUN_OBJ_0(power_off_obj, power_off);

static const mp_obj_array_t tools = {{&mp_type_memoryview}, 'B', 0, TOOLS_BYTES, TOOLS};

static const mp_rom_map_elem_t chip_members[] = {
    {MP_ROM_QSTR(MP_QSTR___name__), MP_ROM_QSTR(MP_QSTR_chip)},
    {MP_ROM_QSTR(MP_QSTR_file_system), MP_ROM_PTR(&file_system)},
    {MP_ROM_QSTR(MP_QSTR_tools), MP_ROM_PTR(&tools)},
    {MP_ROM_QSTR(MP_QSTR_get_stack_peak), MP_ROM_PTR(&get_stack_peak_obj)},
    {MP_ROM_QSTR(MP_QSTR_power_off), MP_ROM_PTR(&power_off_obj)},
    {MP_ROM_QSTR(MP_QSTR_read_counters), MP_ROM_PTR(&read_counters_obj)},
    {MP_ROM_QSTR(MP_QSTR_set_standins), MP_ROM_PTR(&set_standins_obj)},
};
static MP_DEFINE_CONST_DICT(chip_dict, chip_members);
const mp_obj_module_t chip_module = {{&mp_type_module}, (mp_obj_dict_t *)&chip_dict};
MP_REGISTER_MODULE(MP_QSTR_chip, chip_module);
