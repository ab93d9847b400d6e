// Preloaded into the compositor, this makes llvmpipe look like a GPU that works in the background. Each fence that EGL
// exports is replaced by a real kernel fence from vgem, which signals after the microseconds that SLOW_GPU_FILE holds.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

// Each of these structures is made of 32-bit words, so an array stands for it.
#define CREATE_DUMB _IOWR('d', 0xb2, uint32_t[8])
#define PRIME_HANDLE_TO_FD _IOWR('d', 0x2d, uint32_t[3])
#define VGEM_FENCE_ATTACH _IOWR('d', 0x41, uint32_t[4])
#define VGEM_FENCE_SIGNAL _IOW('d', 0x42, uint32_t[2])
#define EXPORT_SYNC_FILE _IOWR('b', 2, uint32_t[2])

struct work {
    int vgem;
    uint32_t fence;
    unsigned micros;
};

static void *(*real_get_proc_address)(const char *);

static void call(int fd, unsigned long request, uint32_t *words)
{
    if (ioctl(fd, request, words) != 0) {
        perror("slow_gpu");
        abort();
    }
}

static void *finish_work(void *argument)
{
    struct work *work = argument;
    usleep(work->micros);
    call(work->vgem, VGEM_FENCE_SIGNAL, (uint32_t[]){work->fence, 0});
    close(work->vgem);
    free(work);
    return NULL;
}

static int dup_native_fence(const void *display, const void *sync)
{
    (void)display;
    (void)sync;
    struct work *work = malloc(sizeof *work);
    FILE *file = fopen(getenv("SLOW_GPU_FILE"), "r");
    if (!work || !file || fscanf(file, "%u", &work->micros) != 1) {
        abort();
    }
    fclose(file);

    work->vgem = open("/dev/dri/card1", O_RDWR | O_CLOEXEC);
    uint32_t dumb[8] = {1, 1, 32};
    call(work->vgem, CREATE_DUMB, dumb);
    uint32_t prime[3] = {dumb[4], O_CLOEXEC};
    call(work->vgem, PRIME_HANDLE_TO_FD, prime);
    uint32_t attach[4] = {dumb[4], 1};
    call(work->vgem, VGEM_FENCE_ATTACH, attach);
    work->fence = attach[2];
    uint32_t sync_file[2] = {1};
    call((int)prime[2], EXPORT_SYNC_FILE, sync_file);
    close((int)prime[2]);

    pthread_t thread;
    pthread_create(&thread, NULL, finish_work, work);
    pthread_detach(thread);
    return (int)sync_file[1];
}

static void *get_proc_address(const char *name)
{
    return strcmp(name, "eglDupNativeFenceFDANDROID") == 0 ? (void *)dup_native_fence : real_get_proc_address(name);
}

// The compositor opens libEGL itself, so preloading a function of the same name would have no effect.
void *dlsym(void *restrict library, const char *restrict name)
{
    void *(*real_dlsym)(void *, const char *) = dlvsym(RTLD_NEXT, "dlsym", "GLIBC_2.34");
    void *symbol = real_dlsym(library, name);
    if (symbol && strcmp(name, "eglGetProcAddress") == 0) {
        real_get_proc_address = symbol;
        return (void *)get_proc_address;
    }
    return symbol;
}
