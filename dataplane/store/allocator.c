// mimalloc with size classes 8 bytes apart, up to 64. Rust asks for any further alignment that it needs.
#undef MI_MAX_ALIGN_SIZE
#define MI_MAX_ALIGN_SIZE 8

#include "static.c"

void redshank_set_purge_delay(long milliseconds) { mi_option_set(mi_option_purge_delay, milliseconds); }
