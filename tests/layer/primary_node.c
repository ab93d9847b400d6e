// Preloaded into Xwayland, this gives it the primary node in place of the render node. Without a GPU, glamor allocates
// dumb buffers, which a render node refuses.
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdarg.h>
#include <string.h>

int open64(const char *path, int flags, ...) {
    va_list arguments;
    va_start(arguments, flags);
    int mode = (flags & O_CREAT) ? va_arg(arguments, int) : 0;
    va_end(arguments);
    return openat(AT_FDCWD, strcmp(path, "/dev/dri/renderD128") ? path : "/dev/dri/card0", flags, mode);
}
