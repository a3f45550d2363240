// `os.urandom` from a fixed xorshift sequence, so that every run of the bench counts the same instructions.
static mp_obj_t mp_os_urandom(mp_obj_t size) {
    static uint32_t state = 2463534242;
    vstr_t bytes;
    vstr_init_len(&bytes, mp_obj_get_int(size));
    for (size_t index = 0; index < bytes.len; index++) {
        state ^= state << 13;
        state ^= state >> 17;
        state ^= state << 5;
        bytes.buf[index] = state;
    }
    return mp_obj_new_bytes_from_vstr(&bytes);
}
static MP_DEFINE_CONST_FUN_OBJ_1(mp_os_urandom_obj, mp_os_urandom);
