/*
 * A simulator of a room. It plays a trace of requests to many nodes in one process.
 *
 * Each node is the product's own `struct room` and `struct catalog`, so membership, homes, the
 * directory, searches, replacement and hosting are not modelled: they run, and exchange real
 * datagrams. This file stands in only for what does I/O in p2pcache.c:
 *
 *   the clock     virtual; it jumps from one event to the next
 *   the network   every datagram takes --delay, and is lost by the chance of --loss
 *   the store     a copy is a size and a range of bytes, and is always fresh
 *   transfers     take no time, and are counted in bytes
 *
 * Requests are played one at a time, and the idle time between two is cut to --max-gap, because
 * months of heartbeats would take hours. The same arguments always give the same figures.
 */
/* The product's main becomes an unused static function, so that its I/O is not compiled. */
#define main                                                                                       \
    p2pcache_unused(void);                                                                         \
    __attribute__((unused)) static int p2pcache_main
#include "../../p2pcache.c"
#undef main

static const char USAGE[] =
    "usage: test/sim --trace FILE [--nodes N] [-o Name=value]... [--json]\n"
    "\n"
    "Plays a trace of `seconds client object size` lines to a simulated room.\n"
    "\n"
    "  --trace FILE     plain text, or - for standard input\n"
    "  --nodes N        deal the clients out to N nodes (default: one each)\n"
    "  -o Name=value    a setting of every node; CacheSize is each node's own\n"
    "  --json           print one JSON object\n"
    "  --max-gap TIME   the longest idle time between two requests (5ms)\n"
    "  --loss PERCENT   lose so many datagrams in a hundred, at random (0)\n"
    "  --delay MS       how long a datagram takes, one way (1)\n"
    "  --block SIZE     round each copy up to this, as a disk does (1)\n"
    "  --groups N       put the first nodes into N Groups of 5\n"
    "  --members N      report the first N nodes apart (default: those in Groups)\n"
    "  --warm-up N      do not count the first N requests\n"
    "  --fail N         when the warm-up ends, N nodes die; their clients move on\n"
    "  --window TIME    also report each such stretch of virtual time\n"
    "  --idle TIME      afterwards, measure background traffic for this long\n"
    "  --seed N         another lab key, and so other homes (0)\n";

enum { UDP_OVERHEAD = 28, GROUP_SIZE = 5, MOST_NODES = 10000, MOST_HOPS = 4 };
enum { FIRST_IP = 0x0a000001 };

static struct {
    const char *trace;
    bool json;
    i64 nodes, max_gap_ms, block, groups, members, warm_up, fail, window_ms, idle_ms, seed;
    i64 loss_percent, delay_ms;
} options = {.max_gap_ms = 5, .block = 1, .delay_ms = 1};

OS_PRINTF(2, 3) static void sim_exit(int status, const char *format, ...)
{
    va_list list;
    va_start(list, format);
    fputs("sim: ", stderr);
    vfprintf(stderr, format, list);
    fputs(".\n", stderr);
    va_end(list);
    exit(status);
}

static void *sim_check_memory(void *memory)
{
    if (!memory)
        sim_exit(EXIT_FAILED, "there is not enough memory. Lower --nodes or MaxObjects");
    return memory;
}

/* Makes room for one more item in an array that doubles whenever its count is a power of two. */
static void *sim_extend(void *items, size_t count, size_t size)
{
    return count & (count - 1) ? items : sim_check_memory(realloc(items, (2 * count + 1) * size));
}

/* ================================================================================================
 * trace: the requests, with their clients and objects numbered.
 * ============================================================================================= */

struct trace_line {
    i64 at_ms, size;
    struct id id;
    char *client_name;
    u32 client, object;
};

static struct {
    struct trace_line *lines;
    size_t count;
    u32 clients, objects;
} trace;

/* Returns what is wrong with a line, or NULL. An object whose size has changed is another object. */
static const char *trace_parse(char *text, struct trace_line *line)
{
    char *words[5], *end;
    int count = 0;
    for (char *word; count < COUNT(words) && (word = strtok(count ? NULL : text, " \t\r\n"));)
        words[count++] = word;
    if (count != 4)
        return "it must be four words: seconds client object size";
    double seconds = strtod(words[0], &end);
    if (*end || !(seconds >= 0 && seconds < 1e12))
        return "the time must be a number of seconds";
    line->at_ms = (i64)(seconds * SECOND + 0.5);
    line->size = span_number(span_of(words[3]));
    if (line->size < 0 || line->size > KIB * GIB)
        return "the size must be a whole number of bytes, up to 1T";
    struct text url = {0};
    text_format(&url, "%s %lld", words[2], line->size);
    line->id = seal_object_id(text_span(&url));
    text_free(&url);
    line->client_name = sim_check_memory(strdup(words[1]));
    return NULL;
}

/* Shorter names first, so that numbered clients keep their order. */
static int trace_by_client(const void *a, const void *b)
{
    const char *x = (*(struct trace_line *const *)a)->client_name;
    const char *y = (*(struct trace_line *const *)b)->client_name;
    return strlen(x) != strlen(y) ? (strlen(x) < strlen(y) ? -1 : 1) : strcmp(x, y);
}

static int trace_by_object(const void *a, const void *b)
{
    return memcmp(&(*(struct trace_line *const *)a)->id, &(*(struct trace_line *const *)b)->id,
                  sizeof(struct id));
}

static void trace_number(void)
{
    const size_t size = sizeof(struct trace_line *);
    struct trace_line **order = sim_check_memory(calloc(trace.count, size));
    for (size_t i = 0; i < trace.count; i++)
        order[i] = &trace.lines[i];
    qsort(order, trace.count, size, trace_by_client);
    for (size_t i = 0; i < trace.count; i++) {
        trace.clients += !i || trace_by_client(&order[i - 1], &order[i]);
        order[i]->client = trace.clients - 1;
    }
    qsort(order, trace.count, size, trace_by_object);
    for (size_t i = 0; i < trace.count; i++) {
        trace.objects += !i || trace_by_object(&order[i - 1], &order[i]);
        order[i]->object = trace.objects - 1;
    }
    free(order);
}

static void trace_read(const char *path)
{
    FILE *file = strcmp(path, "-") ? fopen(path, "r") : stdin;
    char *text = NULL;
    size_t capacity = 0;
    for (i64 number = 1; file && getline(&text, &capacity, file) >= 0; number++) {
        char first = text[strspn(text, " \t\r\n")];
        if (number == 1 && !strncmp(text, "\x1f\x8b", 2))
            sim_exit(EXIT_FAILED, "%s is compressed. Try: zcat %s | test/sim --trace -", path,
                     path);
        if (!first || first == '#')
            continue;
        trace.lines = sim_extend(trace.lines, trace.count, sizeof *trace.lines);
        const char *problem = trace_parse(text, &trace.lines[trace.count++]);
        if (problem)
            sim_exit(EXIT_FAILED, "%s, line %lld: %s", path, number, problem);
    }
    if (!file || ferror(file))
        sim_exit(EXIT_FAILED, "cannot read %s: %s", path, strerror(errno));
    if (!trace.count)
        sim_exit(EXIT_FAILED, "%s has no requests", path);
    fclose(file);
    free(text);
    trace_number();
}

/* ================================================================================================
 * world: the machines, the clock, and the events that are due.
 * ============================================================================================= */

/* What a catalog entry stands for. Only a hosted piece is less than the whole object. */
struct copy {
    const struct trace_line *line;
    struct range held;
};

struct machine {
    struct room room; /* first, so that a hook can get from the room to its machine */
    struct catalog catalog;
    struct copy *copies; /* by the index of the entry */
    bool alive;
    i64 tick_ms;
    i64 sent_bytes;                               /* in datagrams */
    i64 transfers, transfer_bytes;                /* to peers */
    i64 minute, minute_transfers, most_transfers; /* in a minute of the trace's own time */
};

struct event {
    i64 at_ms;
    u64 order;
    enum { EVENT_TICK, EVENT_DATAGRAM, EVENT_HOST } kind;
    struct machine *machine;
    struct address from;
    void *data; /* the datagram, or the hosting task */
    size_t size;
};

static struct {
    i64 now_ms, trace_ms;
    struct machine *machines;
    struct event *events; /* a heap */
    size_t event_count, event_room;
    u64 orders, throws;
    u32 serials;
    u32 *whole_copies;   /* of each object, on live machines: the truth that a search should find */
    i64 search_requests; /* datagrams so far */
} world = {.now_ms = DAY};

static i64 world_now_ms(void)
{
    return world.now_ms;
}

static struct address world_address(const struct machine *machine)
{
    return (struct address){FIRST_IP + (u32)(machine - world.machines), (u16)setting(SETTING_PORT)};
}

static struct machine *world_machine(struct address address)
{
    return &world.machines[address.ip - FIRST_IP];
}

static bool world_is_before(const struct event *a, const struct event *b)
{
    return a->at_ms != b->at_ms ? a->at_ms < b->at_ms : a->order < b->order;
}

static void world_schedule(struct event event)
{
    if (world.event_count == world.event_room) {
        world.event_room = 2 * world.event_room + 64;
        world.events = sim_check_memory(realloc(world.events, world.event_room * sizeof event));
    }
    size_t at = world.event_count++;
    event.order = world.orders++;
    for (; at && world_is_before(&event, &world.events[(at - 1) / 2]); at = (at - 1) / 2)
        world.events[at] = world.events[(at - 1) / 2];
    world.events[at] = event;
}

static struct event world_take_event(void)
{
    struct event *events = world.events, first = events[0], last = events[--world.event_count];
    size_t at = 0;
    for (size_t child; (child = 2 * at + 1) < world.event_count; at = child) {
        child +=
            child + 1 < world.event_count && world_is_before(&events[child + 1], &events[child]);
        if (!world_is_before(&events[child], &last))
            break;
        events[at] = events[child];
    }
    events[at] = last;
    return first;
}

/* Has a machine tick within some time. A tick that this overtakes is ignored when it comes. */
static void world_ring(struct machine *machine, i64 within_ms)
{
    if (world.now_ms + within_ms >= machine->tick_ms)
        return;
    machine->tick_ms = world.now_ms + within_ms;
    world_schedule((struct event){machine->tick_ms, .kind = EVENT_TICK, .machine = machine});
}

/* Each receiver of a broadcast has its own luck. */
static bool world_loses(void)
{
    return (i64)(wire_mix(((u64)options.seed << 32) + ++world.throws) % 100) < options.loss_percent;
}

static void world_send(struct room *room, struct address to, const u8 *datagram, size_t n)
{
    struct machine *sender = (struct machine *)room;
    bool broadcast = to.ip == UINT32_MAX;
    struct machine *first = broadcast ? world.machines : world_machine(to);
    sender->sent_bytes += (i64)n + UDP_OVERHEAD;
    world.search_requests += datagram[4] == MESSAGE_SEARCH_REQUEST;
    for (struct machine *to = first; to < first + (broadcast ? options.nodes : 1); to++)
        if (to->alive && to != sender && !world_loses())
            world_schedule((struct event){world.now_ms + options.delay_ms, .kind = EVENT_DATAGRAM,
                                          .machine = to, .from = room->peers[0].address,
                                          .data = memcpy(sim_check_memory(malloc(n)), datagram, n),
                                          .size = n});
}

static bool world_host(struct room *room, struct hosting_task *task)
{
    world_schedule((struct event){world.now_ms, .kind = EVENT_HOST,
                                  .machine = (struct machine *)room, .data = task});
    return true;
}

/* ================================================================================================
 * copy: what the store and the transfer thread do to the catalog, without the files.
 * ============================================================================================= */

static struct copy *copy_of(const struct machine *machine, const struct entry *entry)
{
    return &machine->copies[catalog_index(&machine->catalog, entry)];
}

static bool copy_is_whole(const struct copy *copy)
{
    return copy->line && copy->held.to - copy->held.from == copy->line->size;
}

static void copy_set(struct copy *copy, struct copy value)
{
    if (copy_is_whole(copy))
        world.whole_copies[copy->line->object]--;
    *copy = value;
    if (copy_is_whole(copy))
        world.whole_copies[copy->line->object]++;
}

/* As store_reap_locked. */
static void copy_reap(struct machine *machine)
{
    for (struct entry dead; machine->catalog.dead; catalog_take_dead(&machine->catalog, &dead))
        copy_set(&machine->copies[machine->catalog.dead], (struct copy){0});
}

/* As store_make_space_locked. */
static bool copy_make_space(struct machine *machine, i64 size, bool entry)
{
    struct catalog *catalog = &machine->catalog;
    for (;;) {
        copy_reap(machine);
        if (catalog->size - catalog->leaving + size <= catalog->capacity &&
            !(entry && catalog_is_full(catalog)))
            return true;
        if (!hosting_evict(&machine->room))
            return false;
    }
}

/* As store_create and store_write: keeps a copy in place of any other, if it fits. */
static struct entry *copy_store(struct machine *machine, struct copy copy, enum storage storage)
{
    struct catalog *catalog = &machine->catalog;
    i64 blocks = (copy.held.to - copy.held.from + options.block - 1) / options.block;
    i64 size = blocks * options.block;
    if (size > MIN(catalog->capacity, (i64)UINT32_MAX))
        return NULL;
    struct entry *entry = catalog_find(catalog, &copy.line->id, NULL);
    if (entry)
        catalog_kill(catalog, entry);
    copy_make_space(machine, 0, true);
    if (!(entry = catalog_add(catalog, &copy.line->id, 0, storage, peers_now_s(&machine->room))))
        return NULL;
    entry->serial = ++world.serials;
    entry->last_segment = (u16)MIN(MAX(copy.held.to - 1, 0) / SEGMENT, UINT16_MAX);
    catalog_use(catalog, entry);
    bool fits = copy_make_space(machine, size, false);
    if (fits) {
        catalog_grow(catalog, entry, size);
        copy_set(copy_of(machine, entry), copy);
    } else {
        hosting_drop(&machine->room, entry);
    }
    catalog_mark(catalog, entry, ENTRY_BUSY, 0);
    return fits ? entry : NULL;
}

/* As transfer_offer_locked. */
static void copy_serve(struct machine *holder, struct entry *entry, const struct machine *reader,
                       i64 bytes)
{
    hosting_on_serve(&holder->room, entry, world_address(reader));
    if (holder->minute != world.trace_ms / MINUTE)
        holder->minute_transfers = 0;
    holder->minute = world.trace_ms / MINUTE;
    holder->minute_transfers++;
    holder->most_transfers = MAX(holder->most_transfers, holder->minute_transfers);
    holder->transfers++;
    holder->transfer_bytes += bytes;
}

/* As download_run_hosted. Returns whether the host has the copy. */
static bool copy_host(struct machine *host, const struct hosting_task *task)
{
    struct machine *giver = world_machine(task->giver);
    struct entry *offered = giver->alive ? catalog_find(&giver->catalog, &task->id, NULL) : NULL;
    struct entry *own = catalog_find(&host->catalog, &task->id, NULL);
    if (!offered)
        return false;
    if (own && copy_is_whole(copy_of(host, own))) {
        if (catalog_storage(own) == STORAGE_SPARE)
            catalog_mark(&host->catalog, own, ENTRY_STORAGE, task->storage);
        return true;
    }
    struct copy copy = *copy_of(giver, offered);
    i64 size = copy.line->size, segments = (size + SEGMENT - 1) / SEGMENT;
    copy.held = (struct range){segments * task->piece / task->pieces * SEGMENT,
                               MIN(segments * (task->piece + 1) / task->pieces * SEGMENT, size)};
    copy_serve(giver, offered, host, copy.held.to - copy.held.from);
    return copy_store(host, copy, (enum storage)task->storage);
}

/* ================================================================================================
 * play: time passing, and one request from its start to its answer.
 * ============================================================================================= */

struct tally {
    i64 requests, local_hits, peer_hits, bytes, hit_bytes;
    i64 findable, found; /* searches for what a live peer holds, and those that got it */
    i64 searches, search_ms, hops[MOST_HOPS + 1];
};

static struct {
    struct tally all, members, others, *windows;
    size_t window_count;
} tallies;

/* The real messaging thread ticks soon after every datagram. That matters only when the room has
 * changed, and is most of a simulation's cost otherwise. */
static void play_event(struct event event)
{
    struct machine *machine = event.machine;
    if (event.kind == EVENT_DATAGRAM) {
        if (machine->alive)
            room_receive(&machine->room, event.from, event.data, event.size);
        if (machine->room.unsettled_ms >= world.now_ms + PEERS_SETTLE_MS)
            world_ring(machine, 20);
        free(event.data);
    } else if (machine->alive && event.kind == EVENT_HOST) {
        hosting_finish(&machine->room, event.data, copy_host(machine, event.data));
    } else if (machine->alive && event.at_ms == machine->tick_ms) {
        i64 next_ms = room_tick(&machine->room);
        machine->tick_ms = ENDLESS;
        world_ring(machine, MAX(next_ms, 1));
    }
    copy_reap(machine);
}

/* Lets time pass, but with a query only until it has its answers. */
static void play_until(i64 until_ms, const struct query *query)
{
    while (world.event_count && world.events[0].at_ms <= until_ms) {
        world.now_ms = world.events[0].at_ms;
        play_event(world_take_event());
        if (query && !query->unanswered)
            return;
    }
    world.now_ms = MAX(world.now_ms, until_ms);
}

/* As line_next_holder_locked. */
static bool play_ask(struct machine *machine, struct query *query, struct tally *tally)
{
    i64 before = world.search_requests;
    if (!query_advance(&machine->room, query))
        return false;
    while (query->unanswered) {
        play_until(world.now_ms + 20, query);
        if (query->unanswered)
            query_check(&machine->room, query);
        if (query->unanswered)
            world_ring(machine, 0);
    }
    if (query->stage == STAGE_HOME)
        tally->hops[MIN(world.search_requests - before, MOST_HOPS)]++;
    return true;
}

/* The entry that a holder would send. Calling a dead machine costs a wait, as in link_wait. */
static struct entry *play_call(struct machine *machine, struct address address, const struct id *id)
{
    struct machine *holder = world_machine(address);
    if (holder == machine || !peers_is_usable(&machine->room, address))
        return NULL;
    if (holder->alive)
        return catalog_find(&holder->catalog, id, NULL);
    peers_roll_call(&machine->room);
    world_ring(machine, 0);
    const struct peer *peer = peers_at(&machine->room, address);
    play_until(world.now_ms + peers_patience_ms(&machine->room, peer), NULL);
    return NULL;
}

/* The bytes of an object that a request has so far: a few pieces, or the whole. */
struct gathering {
    struct range pieces[QUERY_HOLDERS];
    int count;
    i64 bytes;
};

/* Returns how many bytes are new. Pieces are whole segments, so it is enough to count those. */
static i64 play_gather(struct gathering *got, struct range range)
{
    i64 gained = 0;
    for (i64 at = range.from; at < range.to; at += SEGMENT) {
        bool had = false;
        for (int i = 0; i < got->count; i++)
            had |= got->pieces[i].from <= at && at < got->pieces[i].to;
        gained += had ? 0 : MIN(range.to - at, SEGMENT);
    }
    if (!gained || got->count == COUNT(got->pieces))
        return 0;
    got->pieces[got->count++] = range;
    got->bytes += gained;
    return gained;
}

/* As search_locate. Returns the peer that made the object whole, or NULL. */
static struct machine *play_search(struct machine *machine, const struct trace_line *line,
                                   struct query *query, struct gathering *got, struct tally *tally)
{
    query_begin(query, &line->id, 0, 0, QUERY_JOIN);
    while (play_ask(machine, query, tally))
        for (int i = 0; i < query->count; i++) {
            struct machine *holder = world_machine(query->holders[i]);
            struct entry *entry = play_call(machine, query->holders[i], &line->id);
            i64 gained = entry ? play_gather(got, copy_of(holder, entry)->held) : 0;
            if (gained)
                copy_serve(holder, entry, machine, gained);
            if (entry && got->bytes == line->size)
                return holder;
        }
    return NULL;
}

static struct tally play_request(struct machine *machine, const struct trace_line *line)
{
    struct tally tally = {.requests = 1, .bytes = line->size};
    struct entry *entry = catalog_find(&machine->catalog, &line->id, NULL);
    if (entry && copy_is_whole(copy_of(machine, entry))) {
        catalog_use(&machine->catalog, entry);
        tally.local_hits = 1;
        tally.hit_bytes = line->size;
        return tally;
    }
    struct query query = {0};
    struct gathering got = {0};
    i64 started_ms = world.now_ms;
    if (entry)
        play_gather(&got, copy_of(machine, entry)->held);
    bool findable = world.whole_copies[line->object];
    struct machine *source = play_search(machine, line, &query, &got, &tally);
    tally.searches = 1;
    tally.search_ms = world.now_ms - started_ms;
    tally.peer_hits = source != NULL;
    tally.hit_bytes = got.bytes;
    tally.findable = findable;
    tally.found = findable && source;

    /* As search_consider, store_finish and line_leave_locked. */
    bool spare = source && setting(SETTING_SHARING) != SHARE_DIRECTORY;
    entry = copy_store(machine, (struct copy){line, {0, line->size}},
                       spare ? STORAGE_SPARE : STORAGE_OWN);
    if (entry)
        directory_announce(&machine->room, &line->id, 0);
    if (entry && source)
        entry->partner = peers_mark(world_address(source));
    else if (entry)
        hosting_on_download(&machine->room, entry);
    if (query.stage >= STAGE_HOME)
        directory_withdraw(&machine->room, &line->id, 0);
    return tally;
}

static void play_add(struct tally *sum, const struct tally *more)
{
    sum->requests += more->requests;
    sum->local_hits += more->local_hits;
    sum->peer_hits += more->peer_hits;
    sum->bytes += more->bytes;
    sum->hit_bytes += more->hit_bytes;
    sum->findable += more->findable;
    sum->found += more->found;
    sum->searches += more->searches;
    sum->search_ms += more->search_ms;
    for (int i = 0; i <= MOST_HOPS; i++)
        sum->hops[i] += more->hops[i];
}

static void play_count(const struct machine *machine, const struct tally *tally, i64 at_ms)
{
    play_add(&tallies.all, tally);
    play_add(machine - world.machines < options.members ? &tallies.members : &tallies.others,
             tally);
    if (!options.window_ms)
        return;
    while ((i64)tallies.window_count <= at_ms / options.window_ms) {
        tallies.windows = sim_extend(tallies.windows, tallies.window_count, sizeof *tally);
        tallies.windows[tallies.window_count++] = (struct tally){0};
    }
    play_add(&tallies.windows[tallies.window_count - 1], tally);
}

/* Switches the machines on, one after another, and lets them meet. Without Discovery, the first
 * introduces the others. */
static void play_boot(void)
{
    struct room_hooks hooks = {world_now_ms, world_send, world_host, NULL};
    i64 size = setting(SETTING_CACHE_SIZE);
    i64 capacity = size == SETTING_AUTO ? 10 * GIB : MIN(size, KIB * GIB - 1); /* a card's most */
    world.machines = sim_check_memory(calloc((size_t)options.nodes, sizeof *world.machines));
    world.whole_copies = sim_check_memory(calloc(trace.objects, sizeof(u32)));
    for (i64 i = 0; i < options.nodes; i++) {
        struct machine *machine = &world.machines[i];
        struct room *room = &machine->room;
        u64 boot = wire_mix((u64)(options.seed * MOST_NODES + i + 1));
        if (!catalog_init(&machine->catalog, run_table_size(), capacity) ||
            !room_init(room, &machine->catalog, hooks, world_address(machine), boot))
            sim_check_memory(NULL);
        machine->copies = sim_check_memory(calloc(run_table_size() + 1, sizeof(struct copy)));
        snprintf(room->peers[0].card.name, sizeof room->peers[0].card.name, "lab-pc-%d", (int)i);
        room_set_group(room, span_of(i / GROUP_SIZE < options.groups
                                         ? label_format("group %lld", i / GROUP_SIZE).s
                                         : setting_text(SETTING_GROUP)));
        if (i && !setting(SETTING_DISCOVERY))
            room_add_seed(room, world_address(world.machines));
        machine->alive = true;
        machine->tick_ms = ENDLESS;
        room_connect(room);
        world_ring(machine, 0);
        play_until(world.now_ms + 10, NULL);
    }
    play_until(world.now_ms + (setting(SETTING_AFFINITY_GROUPS) > 1 ? MINUTE : 10 * SECOND), NULL);
}

static void play_end_warm_up(void)
{
    for (u64 dice = (u64)options.seed << 32, dead = 0; (i64)dead < options.fail;) {
        struct machine *machine = &world.machines[wire_mix(++dice) % (u64)options.nodes];
        dead += machine->alive;
        machine->alive = false;
        for (u32 i = 1; i <= machine->catalog.top; i++)
            copy_set(&machine->copies[i], (struct copy){0});
    }
    for (struct machine *each = world.machines; each < world.machines + options.nodes; each++)
        each->sent_bytes = each->transfers = each->transfer_bytes = each->most_transfers = 0;
}

/* What a request leaves on the network arrives before the next one starts. */
static void play_trace(void)
{
    i64 counted_from_ms = 0;
    for (size_t i = 0; i < trace.count; i++) {
        const struct trace_line *line = &trace.lines[i];
        i64 started_ms = world.now_ms, number = line->client % options.nodes;
        if ((i64)i == options.warm_up) {
            play_end_warm_up();
            counted_from_ms = started_ms;
        }
        while (!world.machines[number].alive)
            number = (number + 1) % options.nodes;
        world.trace_ms = line->at_ms;
        struct tally tally = play_request(&world.machines[number], line);
        if ((i64)i >= options.warm_up)
            play_count(&world.machines[number], &tally, started_ms - counted_from_ms);
        i64 gap_ms = i + 1 < trace.count ? MIN(line[1].at_ms - line->at_ms, options.max_gap_ms) : 0;
        play_until(MAX(started_ms + gap_ms, world.now_ms + 2 * options.delay_ms), NULL);
    }
}

/* ================================================================================================
 * figure: the results, as lines of text or as JSON.
 * ============================================================================================= */

static const char *figure_comma = "";

static void figure(const char *name, double value)
{
    int decimals = value == (double)(i64)value ? 0 : 6;
    if (options.json)
        printf("%s\"%s\": %.*f", figure_comma, name, decimals, value);
    else
        printf("%-32s %.*f\n", name, decimals, value);
    figure_comma = ", ";
}

static void figure_ratio(const char *name, i64 part, i64 whole)
{
    figure(name, whole ? (double)part / (double)whole : 0);
}

/* Opens or closes an object or a list. */
static void figure_mark(const char *json, const char *plain)
{
    fputs(options.json ? json : plain, stdout);
    figure_comma = "";
}

static void figure_tally(const struct tally *tally)
{
    figure("requests", (double)tally->requests);
    figure_ratio("hit_rate", tally->local_hits + tally->peer_hits, tally->requests);
    figure_ratio("byte_hit_rate", tally->hit_bytes, tally->bytes);
    figure_ratio("local_hit_rate", tally->local_hits, tally->requests);
    figure("findable", (double)tally->findable);
    figure("found", (double)tally->found);
    figure_ratio("search_ms", tally->search_ms, tally->searches);
}

/* A hop is a SEARCH_REQUEST on its way to a home, repeated ones included. */
static void figure_hops(const struct tally *tally)
{
    i64 lookups = 0;
    for (int hops = 0; hops <= MOST_HOPS; hops++)
        lookups += tally->hops[hops];
    for (int hops = 0; hops <= MOST_HOPS; hops++)
        figure_ratio(label_format("hops_%d%s", hops, hops == MOST_HOPS ? "_or_more" : "").s,
                     tally->hops[hops], lookups);
}

static void figure_load(void)
{
    i64 body_bytes = 0, sent_bytes = 0, most_sent = 0, transfers = 0, bytes = 0, in_a_minute = 0;
    for (struct machine *each = world.machines; each < world.machines + options.nodes; each++) {
        body_bytes += each->transfer_bytes;
        sent_bytes += each->sent_bytes;
        most_sent = MAX(most_sent, each->sent_bytes);
        transfers = MAX(transfers, each->transfers);
        bytes = MAX(bytes, each->transfer_bytes);
        in_a_minute = MAX(in_a_minute, each->most_transfers);
    }
    figure("lan_body_bytes", (double)body_bytes);
    figure("lan_datagram_bytes", (double)sent_bytes);
    figure("busiest_datagram_bytes", (double)most_sent);
    figure("busiest_transfers", (double)transfers);
    figure("busiest_bytes", (double)bytes);
    figure("busiest_transfers_in_a_minute", (double)in_a_minute);
}

/* What each live machine sends while nobody asks for anything, with IP and UDP headers. */
static void figure_background(void)
{
    i64 sum = 0, most = 0;
    for (i64 i = 0; i < options.nodes; i++)
        world.machines[i].sent_bytes = 0;
    play_until(world.now_ms + options.idle_ms, NULL);
    for (i64 i = 0; i < options.nodes; i++) {
        sum += world.machines[i].sent_bytes;
        most = MAX(most, world.machines[i].sent_bytes);
    }
    figure_ratio("background_bytes_per_s", sum * SECOND / options.idle_ms,
                 options.nodes - options.fail);
    figure_ratio("most_background_bytes_per_s", most * SECOND, options.idle_ms);
}

/* The size of one node's tables when all are full, and the most peers that any node has. */
static void figure_tables(void)
{
    const struct room *room = &world.machines->room;
    size_t slots = room->catalog->slots;
    int peers = 0;
    figure("table_bytes", (double)(sizeof *room + (size_t)room->peer_slots * sizeof(struct peer) +
                                   ROOM_KNOWN * sizeof(struct known) +
                                   room->affinity_groups * sizeof *room->rosters +
                                   room->listing_slots * sizeof(struct listing) +
                                   slots * (sizeof(struct entry) + (3 + STORAGES) * sizeof(u32))));
    for (i64 i = 0; i < options.nodes; i++)
        if (world.machines[i].alive)
            peers = MAX(peers, peers_online(&world.machines[i].room));
    figure("most_peers", peers);
}

static void figure_all(void)
{
    figure_mark("{", "");
    figure("nodes", (double)options.nodes);
    figure_tally(&tallies.all);
    if (options.members) {
        const struct tally *in = &tallies.members, *out = &tallies.others;
        figure_ratio("member_hit_rate", in->local_hits + in->peer_hits, in->requests);
        figure_ratio("non_member_hit_rate", out->local_hits + out->peer_hits, out->requests);
    }
    figure_hops(&tallies.all);
    figure_load();
    if (options.idle_ms)
        figure_background();
    figure_tables();
    for (size_t i = 0; i < tallies.window_count; i++) {
        figure_mark(i ? "}, {" : ", \"windows\": [{", "\n");
        figure_ratio("from_s", (i64)i * options.window_ms, SECOND);
        figure_tally(&tallies.windows[i]);
    }
    figure_mark(tallies.window_count ? "}]}\n" : "}\n", "");
}

/* ================================================================================================
 * The command line.
 * ============================================================================================= */

static const struct sim_option {
    struct setting_row row;
    i64 *value;
} sim_options[] = {
    {{"--nodes", "", "1", "10000", KIND_NUMBER, false}, &options.nodes},
    {{"--max-gap", "", "0", "1d", KIND_TIME, false}, &options.max_gap_ms},
    {{"--loss", "", "0", "100", KIND_NUMBER, false}, &options.loss_percent},
    {{"--delay", "", "1", "10000", KIND_NUMBER, false}, &options.delay_ms},
    {{"--block", "", "1", "1M", KIND_SIZE, false}, &options.block},
    {{"--groups", "", "0", "2000", KIND_NUMBER, false}, &options.groups},
    {{"--members", "", "0", "10000", KIND_NUMBER, false}, &options.members},
    {{"--warm-up", "", "0", "1000000000", KIND_NUMBER, false}, &options.warm_up},
    {{"--fail", "", "0", "10000", KIND_NUMBER, false}, &options.fail},
    {{"--window", "", "1s", "1d", KIND_TIME, false}, &options.window_ms},
    {{"--idle", "", "1s", "1d", KIND_TIME, false}, &options.idle_ms},
    {{"--seed", "", "0", "1000000000", KIND_NUMBER, false}, &options.seed},
};

static void sim_take_option(const char *name, const char *value)
{
    const struct sim_option *option = NULL;
    struct text why = {0};
    for (int i = 0; i < COUNT(sim_options); i++)
        if (!strcmp(name, sim_options[i].row.name))
            option = &sim_options[i];
    if (!option && strcmp(name, "-o") && strcmp(name, "--trace"))
        sim_exit(EXIT_USAGE, "there is no option \"%s\"; --help lists them", name);
    if (!value)
        sim_exit(EXIT_USAGE, "%s needs a value", name);
    if (option && !settings_parse(&option->row, span_of(value), option->value, &why))
        sim_exit(EXIT_USAGE, "%s cannot be \"%s\": it must be %s", name, value, text_string(&why));
    if (!strcmp(name, "-o") && !settings_option(span_of(value), &why))
        sim_exit(EXIT_USAGE, "%s", text_string(&why));
    if (!strcmp(name, "--trace"))
        options.trace = value;
}

int main(int argc, char **argv)
{
    settings_init();
    for (int i = 1; i < argc; i++) {
        if (!strcmp(argv[i], "--help"))
            return fputs(USAGE, stdout) < 0;
        if (!strcmp(argv[i], "--json")) {
            options.json = true;
        } else {
            sim_take_option(argv[i], argv[i + 1]);
            i++;
        }
    }
    if (!options.trace)
        sim_exit(EXIT_USAGE, "--trace FILE is needed; --help says more");
    struct label key = label_format("lab %lld", options.seed);
    sha1_hmac_init(&seal.lab, key.s, strlen(key.s));
    trace_read(options.trace);
    options.nodes = options.nodes ? options.nodes : trace.clients;
    options.members = options.members ? options.members : options.groups * GROUP_SIZE;
    if (options.nodes > MOST_NODES)
        sim_exit(EXIT_USAGE, "%u clients are too many for a node each; give --nodes",
                 trace.clients);
    if (options.fail >= options.nodes || options.groups * GROUP_SIZE > options.nodes)
        sim_exit(EXIT_USAGE, "%lld nodes are too few for that --fail or --groups", options.nodes);
    if (options.warm_up >= (i64)trace.count)
        sim_exit(EXIT_USAGE, "--warm-up must be less than the %zu requests", trace.count);
    play_boot();
    play_trace();
    figure_all();
    return fflush(stdout) ? EXIT_FAILED : EXIT_OK;
}
