/* The fixed tables of the room and the store, each filled past its size. test_tables.py and
 * test_limits.py fill those that need sockets. */
#define main __attribute__((unused)) static p2pcache_main /* so that little is compiled */
#include "../../p2pcache.c"
#undef main
#include "check.h"

enum { OWN_BOOT = 1, FIRST = 2, SLOTS = 4096, PEERS = 192, LAB = 0x0a000000 };

static struct room *const room = &node.room;
static i64 now_ms = 1000000;
static u64 lamport;
static int tasks_started;
static struct {
    u8 bytes[MESSAGE_MAX];
    size_t size;
} last_sent;

static i64 read_clock(void)
{
    return now_ms;
}

static void note_sent(struct room *from, struct address to, const u8 *datagram, size_t n)
{
    (void)from, (void)to;
    memcpy(last_sent.bytes, datagram, last_sent.size = n);
}

static bool start_task(struct room *host, struct hosting_task *task)
{
    (void)host, (void)task;
    return ++tasks_started;
}

static void start(void)
{
    os_lock_init(&counters.lock);
    os_lock_init(&node.lock);
    settings_init();
    CHECK(seal_init());
    sha1_hmac_init(&seal.lab, "lab", 3);
    CHECK(catalog_init(&node.catalog, SLOTS, 1000000));
    CHECK(room_init(room, &node.catalog,
                    (struct room_hooks){read_clock, note_sent, start_task, NULL},
                    (struct address){LAB + OWN_BOOT, 7380}, OWN_BOOT));
    room_connect(room);
}

/* A machine's number is its boot number, and gives its address. */
static struct address address_of(u32 machine)
{
    return (struct address){LAB + machine, 7380};
}

static struct id id_of(u32 object)
{
    return seal_object_id(span_of(label_format("%u", object).s));
}

static struct wire *begin(struct draft *draft, enum message_type type, u32 machine)
{
    struct wire *wire = peers_draft(draft, type, 1), header = wire_over(draft->bytes + 6, 24);
    wire_put(&header, 8, machine);
    wire_put(&header, 8, OWN_BOOT);
    wire_put(&header, 8, ++lamport);
    return wire;
}

static void deliver(struct draft *draft, u32 machine)
{
    size_t n = draft->wire.at;
    seal_under_lab("message", draft->bytes, n, draft->bytes + n, SEAL_TAG);
    room_receive(room, address_of(machine), draft->bytes, n + SEAL_TAG);
}

static void hear(enum message_type type, u32 machine)
{
    struct draft draft;
    struct wire *wire = begin(&draft, type, machine);
    wire_put_bytes(wire, (u8[17]){[15] = 100}, 17); /* for a HELLO, a card with some capacity */
    deliver(&draft, machine);
}

TEST(peers_beyond_the_table_are_answered_and_kept_once_a_row_is_free)
{
    start();
    for (u32 i = 0; i < PEERS + 50; i++)
        hear(MESSAGE_HELLO, FIRST + i);
    CHECK_INT(peers_online(room), PEERS);
    CHECK_INT(room->sent[MESSAGE_HELLO_RESPONSE], PEERS + 50);
    hear(MESSAGE_GOODBYE, FIRST);
    hear(MESSAGE_HELLO, FIRST + PEERS);
    CHECK(peers_is_online(peers_at(room, address_of(FIRST + PEERS))));
    CHECK(!peers_at(room, address_of(FIRST)));
}

TEST(a_forgotten_sender_cannot_be_replayed_and_no_peer_is_forgotten)
{
    struct draft recorded;
    start();
    hear(MESSAGE_HELLO, FIRST);
    begin(&recorded, MESSAGE_REQUEST_PEER, FIRST + 1);
    deliver(&recorded, FIRST + 1);
    for (u32 i = 0; i < 2 * ROOM_KNOWN; i++)
        hear(MESSAGE_WITHDRAW, FIRST + 2 + i);
    CHECK_INT(room->known_count, ROOM_KNOWN);
    CHECK(peers_find_known(room, FIRST) && !peers_find_known(room, FIRST + 1));
    deliver(&recorded, FIRST + 1);
    CHECK_INT(room->sent[MESSAGE_REQUEST_REPLY], 1);
    hear(MESSAGE_HELLO, FIRST + 1);
    CHECK_INT(peers_online(room), 2);
}

TEST(the_latest_strangers_are_remembered_and_take_no_other_row)
{
    u8 junk[MESSAGE_HEADER + SEAL_TAG] = {'p', '2', 'c', WIRE_VERSION};
    start();
    for (u32 i = 0; i < 100; i++, now_ms++)
        room_receive(room, address_of(FIRST + i), junk, sizeof junk);
    for (int i = 0; i < ROOM_STRANGERS; i++)
        CHECK(room->strangers[i].address.ip >= address_of(FIRST + 100 - ROOM_STRANGERS).ip);
    CHECK_INT(room->known_count + room->peer_top, 2);
}

TEST(one_seed_too_many_is_refused_and_a_repeated_one_is_not)
{
    start();
    for (u32 i = 0; i <= ROOM_SEEDS; i++)
        CHECK_INT(room_add_seed(room, address_of(FIRST + i)), i < ROOM_SEEDS);
    CHECK(room_add_seed(room, address_of(FIRST)));
}

static struct answer ask(u32 machine, u32 object, enum query_mode mode, u8 attempt)
{
    struct question question = {object, (u8)mode, attempt, wire_mix(object), 0};
    return query_answer(room, peers_find_known(room, machine), &question);
}

TEST(listings_and_history_are_overwritten_in_turn)
{
    const u32 last = 5 * SLOTS;
    int listed = 0;
    start();
    hear(MESSAGE_HELLO, FIRST);
    hear(MESSAGE_HELLO, FIRST + 1);
    for (u32 object = 1; object <= last; object++)
        ask(FIRST, object, QUERY_JOIN, 0);
    u64 clock = room->clock;
    CHECK(ask(FIRST, last - ROOM_HISTORY + 1, QUERY_PEEK, 1).ticket <= clock);
    CHECK(ask(FIRST, last - ROOM_HISTORY, QUERY_PEEK, 1).ticket > clock);
    for (u32 object = 1; object <= last; object++)
        listed += ask(FIRST + 1, object, QUERY_PEEK, 0).count;
    CHECK_INT(listed, 2 * SLOTS);
    CHECK_INT(ask(FIRST + 1, last, QUERY_PEEK, 0).type, MESSAGE_ASK_OTHER);
}

TEST(a_full_listing_has_the_latest_askers_and_the_first)
{
    struct answer answer;
    start();
    for (u32 i = 0; i < 20; i++) {
        hear(MESSAGE_HELLO, FIRST + i);
        answer = ask(FIRST + i, 1, QUERY_JOIN, 0);
    }
    CHECK_INT(answer.count, LISTING_HOLDERS);
    CHECK_INT(room->known[answer.holders[0] - 1].boot, FIRST + 18);
    CHECK_INT(room->known[answer.holders[LISTING_HOLDERS - 1] - 1].boot, FIRST);
}

TEST(a_query_keeps_the_first_holders_that_it_is_told_of)
{
    struct query query = {0};
    start();
    for (u32 i = 0; i < 200; i++)
        query_add_holder(room, &query, address_of(FIRST + i));
    CHECK_INT(query.count, QUERY_HOLDERS);
    CHECK(address_equal(query.holders[0], address_of(FIRST)));
}

TEST(offers_beyond_the_table_wait_until_the_others_have_lapsed)
{
    start();
    hear(MESSAGE_HELLO, FIRST);
    const struct peer *host = peers_at(room, address_of(FIRST));
    struct entry *entry = NULL;
    for (u32 i = 0; i <= ROOM_OFFERS; i++) {
        struct id id = id_of(i);
        entry = catalog_add(room->catalog, &id, 0, STORAGE_OWN, peers_now_s(room));
        CHECK_INT(hosting_offer(room, entry, host, (struct offer){0}), i < ROOM_OFFERS);
    }
    now_ms += HOSTING_PATIENCE_MS;
    hosting_tick(room);
    CHECK(hosting_offer(room, entry, host, (struct offer){0}) && hosting_is_offered(room, entry));
}

static void hear_offer(u32 number)
{
    struct draft draft;
    struct id id = id_of(number);
    struct wire *wire = begin(&draft, MESSAGE_HOST, FIRST);
    wire_put(wire, 4, number);
    wire_put_bytes(wire, &id, sizeof id);
    wire_put_bytes(wire, (u8[]){0, 0, 0, 0, STORAGE_OUTER, 0, 1, 0, 4}, 9);
    deliver(&draft, FIRST);
}

TEST(a_busy_host_takes_an_offer_when_it_is_repeated)
{
    start();
    hear(MESSAGE_HELLO, FIRST);
    for (u32 number = 1; number <= 100; number++)
        hear_offer(number);
    CHECK_INT(tasks_started, ROOM_TASKS);
    hosting_finish(room, &room->tasks[0], true);
    hear_offer(100);
    CHECK_INT(tasks_started, ROOM_TASKS + 1);
}

static void purge_object(u32 object)
{
    struct id id = id_of(object);
    purge_start(room, &id);
}

static bool is_purged_since(u32 object, i64 since_ms)
{
    struct id id = id_of(object);
    return purge_is_since(room, &id, since_ms);
}

static void hold(u32 object)
{
    struct id id = id_of(object);
    struct entry *entry = catalog_add(room->catalog, &id, 0, STORAGE_OWN, peers_now_s(room));
    catalog_mark(room->catalog, entry, ENTRY_BUSY, 0);
}

static bool holds(u32 object)
{
    struct id id = id_of(object);
    return catalog_find(room->catalog, &id, NULL);
}

/* A purge from the first machine. Object 0 stands for those that it has forgotten. */
static struct draft *hear_purge(u32 object, i64 age_ms)
{
    static struct draft draft;
    struct id id = object ? id_of(object) : (struct id){{0}};
    struct wire *wire = begin(&draft, MESSAGE_PURGE, FIRST);
    wire_put(wire, 4, 1);
    wire_put_bytes(wire, &id, sizeof id);
    wire_put(wire, 1, false);
    wire_put_number(wire, age_ms);
    deliver(&draft, FIRST);
    return &draft;
}

static void hear_done(u32 machine, u32 count)
{
    struct draft draft;
    wire_put(begin(&draft, MESSAGE_PURGE_DONE, machine), 4, count);
    deliver(&draft, machine);
}

/* What a machine is told, as it confirms one datagram after another. */
struct told {
    int purges;
    struct id first;
    i64 forgotten_ms;
};

static struct told catch_up(u32 machine)
{
    struct told told = {0};
    now_ms += PURGE_RESEND_MS;
    for (int round = 0; purge_tick(room) && CHECK(round < ROOM_PURGES); round++) {
        struct wire wire = wire_over(last_sent.bytes, last_sent.size - SEAL_TAG);
        CHECK_INT(last_sent.bytes[4], MESSAGE_PURGE);
        wire_take(&wire, MESSAGE_HEADER);
        u32 count = (u32)wire_get(&wire, 4);
        while (wire_left(&wire)) {
            struct id id;
            wire_get_bytes(&wire, &id, sizeof id);
            CHECK(!wire_get(&wire, 1));
            i64 at_ms = now_ms - wire_get_number(&wire);
            if (id_equal(&id, &(struct id){{0}}))
                told.forgotten_ms = at_ms;
            else if (!told.purges++)
                told.first = id;
        }
        hear_done(machine, count);
    }
    return told;
}

TEST(a_newcomer_is_told_all_purges_of_a_full_table_and_has_no_cause_for_doubt)
{
    start();
    for (u32 object = 1; object <= ROOM_PURGES; object++, now_ms++)
        purge_object(object);
    hear(MESSAGE_HELLO, FIRST);
    struct told told = catch_up(FIRST);
    CHECK_INT(told.purges, ROOM_PURGES);
    CHECK_INT(told.forgotten_ms, 0);
}

TEST(the_oldest_purges_are_forgotten_but_a_newcomer_is_told_when_they_ended)
{
    const i64 began_ms = now_ms;
    start();
    for (u32 object = 1; object <= ROOM_PURGES + 10; object++) {
        now_ms = began_ms + object;
        purge_object(object);
    }
    CHECK_INT(purge_latest_ms(room), now_ms);
    hear(MESSAGE_HELLO, FIRST);
    struct told told = catch_up(FIRST);
    struct id oldest = id_of(11);
    CHECK_INT(told.purges, ROOM_PURGES);
    CHECK(id_equal(&told.first, &oldest));
    CHECK_INT(told.forgotten_ms, began_ms + 10);
    CHECK_INT(room->doubt_ms, 0);
}

TEST(a_peer_that_keeps_up_is_never_told_of_forgotten_purges)
{
    start();
    hear(MESSAGE_HELLO, FIRST);
    for (u32 object = 1; object <= 3 * ROOM_PURGES; object++) {
        purge_object(object);
        struct told told = catch_up(FIRST);
        CHECK(told.purges == 1 && !told.forgotten_ms);
    }
}

TEST(purges_of_one_object_share_a_row)
{
    start();
    purge_object(1);
    for (int i = 0; i < 2 * ROOM_PURGES; i++, now_ms++)
        purge_object(2);
    CHECK_INT(room->purges_kept, 2);
    CHECK(is_purged_since(1, 0) && !is_purged_since(3, 0));
    CHECK(is_purged_since(2, now_ms - 1) && !is_purged_since(2, now_ms));
}

TEST(a_purge_of_everything_holds_for_any_object)
{
    start();
    hold(1);
    purge_start(room, NULL);
    CHECK(!holds(1) && is_purged_since(2, now_ms) && !is_purged_since(2, now_ms + 1));
}

TEST(forgotten_purges_drop_nothing_and_raise_a_doubt_that_only_grows)
{
    start();
    hold(1);
    now_ms += MINUTE;
    hear(MESSAGE_HELLO, FIRST);
    hear_purge(0, 10 * SECOND);
    hear_purge(0, 20 * SECOND);
    CHECK_INT(room->doubt_ms, now_ms - 10 * SECOND);
    CHECK(holds(1) && !room->purges_kept);
    node_lock();
    struct id id = id_of(1);
    struct object object = {.entry = catalog_find(room->catalog, &id, NULL)};
    object.meta.checked_ms = room->doubt_ms;
    CHECK(store_is_doubted_locked(&object));
    object.meta.checked_ms++;
    CHECK(!store_is_doubted_locked(&object));
    node_unlock();
}

TEST(a_restart_forgets_the_purges_but_not_their_time_or_a_doubt)
{
    const i64 latest_ms = now_ms - MINUTE, doubt_ms = now_ms - 2 * MINUTE;
    start();
    purge_restore(room, latest_ms, doubt_ms);
    hear(MESSAGE_HELLO, FIRST);
    struct told told = catch_up(FIRST);
    CHECK(!told.purges && told.forgotten_ms == latest_ms);
    CHECK(room->doubt_ms == doubt_ms && purge_latest_ms(room) == latest_ms);
}

TEST(a_late_purge_spares_what_was_stored_since)
{
    start();
    hold(1);
    now_ms += MINUTE;
    hold(2);
    hear(MESSAGE_HELLO, FIRST);
    hear_purge(1, 10 * SECOND);
    hear_purge(2, 10 * SECOND);
    CHECK(!holds(1) && holds(2));
}

TEST(a_purge_that_is_replayed_or_told_again_has_no_second_effect)
{
    start();
    hear(MESSAGE_HELLO, FIRST);
    struct draft *recorded = hear_purge(1, 0);
    now_ms += MINUTE;
    hold(1);
    deliver(recorded, FIRST);
    CHECK_INT(room->sent[MESSAGE_PURGE_DONE], 1);
    hear_purge(1, MINUTE - 500); /* it has been on its way for a while */
    CHECK_INT(room->sent[MESSAGE_PURGE_DONE], 2);
    CHECK(holds(1) && room->purge_count == 1);
    hear_purge(1, 0);
    CHECK(!holds(1) && room->purge_count == 2);
}

/* Two nodes that each passed the other's on would never end. */
TEST(a_purge_that_crosses_our_own_takes_effect_but_is_not_passed_on)
{
    start();
    hear(MESSAGE_HELLO, FIRST);
    purge_object(1);
    now_ms += 10;
    hold(1);
    hear_purge(1, 20);
    CHECK(holds(1) && is_purged_since(1, now_ms - 10));
    hear_purge(1, 0);
    CHECK(!holds(1) && is_purged_since(1, now_ms));
    CHECK_INT(catch_up(FIRST).purges, 1);
    CHECK_INT(room->purge_count, 1);
}

TEST(a_confirmation_counts_only_for_purges_that_were_made)
{
    start();
    hear(MESSAGE_HELLO, FIRST);
    purge_object(1);
    purge_object(2);
    hear_done(FIRST, 3);
    hear_done(FIRST, 1);
    CHECK(!purge_unconfirmed(room, 1) && purge_unconfirmed(room, 2));
    hear_done(FIRST, 2);
    hear_done(FIRST, 1);
    CHECK(!purge_unconfirmed(room, 2));
}

static struct object *create(u32 number)
{
    struct id id = id_of(number);
    struct metadata meta = {.edition = 1, .length = 1};
    struct stored_head stored = {.url = span_of("http://a/"),
                                 .head = span_of("HTTP/1.1 200 OK\r\n")};
    return store_create(&(struct new_object){id, meta, &stored, .storage = STORAGE_OWN});
}

TEST(with_every_object_open_the_next_is_not_stored)
{
    struct text why = {0};
    struct object *object = NULL;
    start();
    CHECK(store_claim("store", &why));
    for (u32 i = 0; i < STORE_OBJECTS; i++)
        CHECK((object = create(i)));
    CHECK(!create(STORE_OBJECTS));
    CHECK_INT(node.catalog.count, STORE_OBJECTS);
    store_release(object);
    CHECK(create(STORE_OBJECTS));
}

TEST(a_line_keeps_the_first_holders_that_it_hears_of)
{
    struct id id = id_of(1);
    struct job job = {0};
    struct line line = {id, .job = &job, .place = PLACE_ALONE}; /* so that it only peeks */
    struct wait wait = {0};
    struct address holder;
    start();
    for (u32 machine = FIRST; machine < FIRST + LISTING_HOLDERS; machine++)
        directory_add(room, directory_key(&id, 0, 0),
                      peers_add_known(room, machine, address_of(machine)));
    node_lock();
    line.count = line.tried = LINE_HOLDERS - 1;
    line_search_locked(&line, 0, 0, false);
    CHECK_INT(line_next_holder_locked(&line, &holder, &wait), 1);
    CHECK(address_equal(holder, address_of(FIRST)));
    CHECK_INT(line_next_holder_locked(&line, &holder, &wait), IO_END);
    CHECK_INT(line.count, LINE_HOLDERS);
    node_unlock();
}

TEST(outages_overwrite_each_other_and_the_latest_is_kept)
{
    struct url url = {.host = span_of("server")}, well = {.host = span_of("other")};
    int remembered = 0;
    start();
    for (url.port = 1; url.port <= 10 * ORIGIN_OUTAGES; url.port++) {
        origin_note_outage(&url, true);
        origin_note_outage(&well, false);
        CHECK(origin_is_out(&url, NULL) && !origin_is_out(&well, NULL));
    }
    while (--url.port)
        remembered += origin_is_out(&url, NULL);
    CHECK(remembered > 1 && remembered <= ORIGIN_OUTAGES);
}

TEST(fetch_notes_a_url_beyond_its_limit_but_not_a_repeated_one)
{
    static struct fetch fetch;
    struct text why = {0};
    start();
    struct build *queue = build_new("queue", 0, &why);
    if (!CHECK(queue))
        return;

    fetch = fetch_begin(queue, false, (struct fetch_options){0});
    for (int i = 0; i <= MANIFEST_FILES; i++, text_free_since(NULL))
        fetch_add_given(&fetch, span_of(label_format("server/%d", i % MANIFEST_FILES).s),
                        ROLE_GIVEN);
    CHECK(fetch.progress.count == MANIFEST_FILES && !fetch.limited);
    fetch_add_given(&fetch, span_of("server/more"), ROLE_GIVEN);
    CHECK(fetch.progress.count == MANIFEST_FILES && fetch.limited);
}
