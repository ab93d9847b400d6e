// Preloaded into an SDL program, this makes it use xdg-shell itself, as it does on a host that decorates windows.
//
// Through libdecor, SDL 3.4 now and then hangs at its start, with or without flipscope. If its cursor thread reads the
// first configure, libdecor_dispatch handles that event and then waits for another, which a host without input never
// sends. SDL has no hint that turns libdecor off.

#include <stddef.h>

void *libdecor_new(void *display, const void *callbacks)
{
    (void)display;
    (void)callbacks;
    return NULL;
}
