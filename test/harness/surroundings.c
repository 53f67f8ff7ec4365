/*
 * A library for LD_PRELOAD that gives a node a wall clock and a DNS of the test's own. It reads the
 * files that surroundings.py writes at each call, so both can change under a running node.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static FILE *open_file(const char *kind, const char *name)
{
    char path[4096];
    snprintf(path, sizeof path, "%s/%s%s", getenv("P2PCACHE_SURROUNDINGS"), kind, name);
    return fopen(path, "r");
}

int clock_gettime(clockid_t clock, struct timespec *time)
{
    int (*real)(clockid_t, struct timespec *) = dlsym(RTLD_NEXT, "clock_gettime");
    int result = real(clock, time);
    FILE *file = clock == CLOCK_REALTIME ? open_file("clock", "") : NULL;
    long long offset_s;

    if (file && fscanf(file, "%lld", &offset_s) == 1)
        time->tv_sec += offset_s;
    if (file)
        fclose(file);
    return result;
}

/* No name ever reaches a real resolver. The word `silent` is a DNS server that does not answer. */
int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints,
                struct addrinfo **list)
{
    int (*real)(const char *, const char *, const struct addrinfo *, struct addrinfo **) =
        dlsym(RTLD_NEXT, "getaddrinfo");
    struct addrinfo numeric = hints ? *hints : (struct addrinfo){0}, **end = list;
    FILE *file = open_file("name-", name);
    char word[64];

    numeric.ai_flags |= AI_NUMERICHOST;
    if (!file)
        return real(name, port, &numeric, list);
    for (*list = NULL; fscanf(file, "%63s", word) == 1;) {
        if (strcmp(word, "silent") == 0)
            sleep(1);
        else if (real(word, port, &numeric, end) == 0)
            while (*end)
                end = &(*end)->ai_next;
    }
    fclose(file);
    return *list ? 0 : EAI_AGAIN;
}
