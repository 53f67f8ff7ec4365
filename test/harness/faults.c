/*
 * A library for LD_PRELOAD that makes one chosen call of a node go wrong. faults.py drives it
 * through the file named by P2PCACHE_FAULTS, which both map.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

enum kind {
    NONE,
    MEMORY, /* an allocation fails, or a thread does not start */
    FILES,  /* a call on a file fails */
    KILL,   /* the process dies just before it changes a file */
    TEAR    /* the same, but half of a write is done first */
};

static struct plan {
    _Atomic int kind, countdown; /* the call that takes `countdown` to 0 is the one */
} * plan;

enum { TRIES = 6 }; /* how often os_resize asks */

static _Thread_local size_t refused_size;
static _Thread_local int refusals_left;

void *__libc_malloc(size_t size), *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *memory, size_t size);

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

__attribute__((constructor)) static void map_plan(void)
{
    int file = open(getenv("P2PCACHE_FAULTS"), O_RDWR);
    plan = mmap(NULL, sizeof *plan, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    close(file);
}

static bool is_due(enum kind kind, int error)
{
    if (!plan || plan->kind != (int)kind || --plan->countdown)
        return false;
    errno = error;
    return true;
}

static bool memory_fails(size_t size)
{
    if (size == refused_size && refusals_left) {
        refusals_left--;
        errno = ENOMEM;
        return true;
    }
    refused_size = size;
    refusals_left = is_due(MEMORY, ENOMEM) ? TRIES - 1 : 0;
    return refusals_left;
}

static bool change_fails(void)
{
    if (is_due(KILL, 0) || is_due(TEAR, 0))
        raise(SIGKILL);
    return is_due(FILES, EIO);
}

void *malloc(size_t size)
{
    return memory_fails(size) ? NULL : __libc_malloc(size);
}

void *calloc(size_t count, size_t size)
{
    return memory_fails(count * size) ? NULL : __libc_calloc(count, size);
}

void *realloc(void *memory, size_t size)
{
    return memory_fails(size) ? NULL : __libc_realloc(memory, size);
}

/* Waiting for memory to come back would only slow the test down. */
int poll(struct pollfd *polls, nfds_t count, int ms)
{
    return !count && refusals_left ? 0 : REAL(poll)(polls, count, ms);
}

int pthread_create(pthread_t *id, const pthread_attr_t *options, void *(*run)(void *), void *with)
{
    return is_due(MEMORY, 0) ? EAGAIN : REAL(pthread_create)(id, options, run, with);
}

int open64(const char *path, int flags, ...)
{
    va_list list;
    va_start(list, flags);
    mode_t mode = flags & O_CREAT ? va_arg(list, mode_t) : 0;
    va_end(list);
    bool fails = flags & O_CREAT ? change_fails() : is_due(FILES, EMFILE);
    return fails ? -1 : REAL(open64)(path, flags, mode);
}

ssize_t pwrite64(int file, const void *data, size_t n, off64_t offset)
{
    if (is_due(TEAR, 0)) {
        REAL(pwrite64)(file, data, n / 2, offset);
        raise(SIGKILL);
    }
    if (is_due(KILL, 0))
        raise(SIGKILL);
    return is_due(FILES, ENOSPC) ? -1 : REAL(pwrite64)(file, data, n, offset);
}

int unlink(const char *path)
{
    return change_fails() ? -1 : REAL(unlink)(path);
}

int rename(const char *from, const char *to)
{
    return change_fails() ? -1 : REAL(rename)(from, to);
}

int mkdir(const char *path, mode_t mode)
{
    return change_fails() ? -1 : REAL(mkdir)(path, mode);
}

ssize_t pread64(int file, void *out, size_t n, off64_t offset)
{
    return is_due(FILES, EIO) ? -1 : REAL(pread64)(file, out, n, offset);
}

int fstat64(int file, struct stat64 *status)
{
    return is_due(FILES, EIO) ? -1 : REAL(fstat64)(file, status);
}

int fstatat64(int folder, const char *name, struct stat64 *status, int flags)
{
    return is_due(FILES, EIO) ? -1 : REAL(fstatat64)(folder, name, status, flags);
}

int statvfs64(const char *path, struct statvfs64 *status)
{
    return is_due(FILES, EIO) ? -1 : REAL(statvfs64)(path, status);
}

DIR *opendir(const char *path)
{
    return is_due(FILES, EMFILE) ? NULL : REAL(opendir)(path);
}
