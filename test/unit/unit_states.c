/* A search and a download, one step at a time, with no socket and no thread. The test is the pool
 * of workers, and it is the origin too: an answer is put in a connection's read-ahead buffer.
 * That connection has nothing more, so an answer that lacks some of its body is cut short. */
#define main __attribute__((unused)) static p2pcache_main /* so that little is compiled */
#include "../../p2pcache.c"
#undef main
#include "check.h"

#include "lone_node.h"

enum { LENGTH = 3 * BLOCK + 100, CUT = BLOCK + 50 };

#define TAGGED "ETag: \"1\"\r\nCache-Control: max-age=60\r\n"
#define RETAGGED "ETag: \"2\"\r\nCache-Control: max-age=60\r\n"
#define UNTAGGED "Cache-Control: max-age=60\r\n"

static char body[LENGTH];
static struct client clients[3], *last_client;

static void start(void)
{
    start_lone_node();

    workers.count = WORKERS; /* so that none is started */
    replies.bell.rung = lines.transfer_bell.rung = node.messaging_bell.rung = true;
    for (size_t i = 0; i < LENGTH; i++)
        body[i] = (char)wire_mix(i);
}

static struct search *ask(const char *fields)
{
    struct client *client = last_client = last_client ? last_client + 1 : clients;
    reply_open_client(client, -1, (struct address){0x7f000001, 1});
    text_format(&client->request.text,
                "GET http://school.test/a.bin HTTP/1.1\r\nHost: school.test\r\n%s\r\n", fields);
    CHECK_STR(rules_parse_request(&client->request), NULL);
    return search_new(&client->request, client, false);
}

/* Answers with a head, and a part of the body. */
static void answer(struct source *source, const char *head, struct range sent)
{
    struct exchange *exchange = source->origin;
    text_format(&exchange->head_text, "HTTP/1.1 %s\r\n", head);
    CHECK_STR(origin_parse_head(exchange, &source->request), NULL);
    text_add_bytes(&exchange->channel.conn.in, body + sent.from, (size_t)(sent.to - sent.from));
    exchange->sent_ms = clock_ms();
    exchange->state = EXCHANGE_ANSWERED;
}

static void answer_whole(struct source *source, const char *fields, i64 sent)
{
    answer(source, text_of("200 OK\r\n%sContent-Length: %d\r\n", fields, LENGTH)->p,
           (struct range){0, sent});
}

static void answer_rest(struct source *source, int from)
{
    struct text *head =
        text_of("206 Part\r\n" TAGGED "Content-Length: %d\r\nContent-Range: bytes %d-%d/%d\r\n",
                LENGTH - from, from, LENGTH - 1, LENGTH);
    answer(source, head->p, (struct range){from, LENGTH});
}

static void answer_nothing(struct source *source)
{
    source->origin->state = origin_fail(source->origin, 502, "Cannot connect.");
}

static const char *added_fields(const struct source *source)
{
    return text_string(&source->origin->terms.extra);
}

static bool awaits_answer(const struct source *source)
{
    return source && source->origin && source->origin->state == EXCHANGE_STARTING;
}

/* Steps a search until it ends, waits or wants an answer. Returns the states it has entered. */
static const char *search_path(struct search *search)
{
    static const char *const names[] = {"LOOKING_UP",   "ASKING_PEER",   "ASKING_ORIGIN",
                                        "FINDING_BODY", "AWAITING_BODY", "DONE"};
    struct text *path = text_new();
    struct wait wait;
    wait_clear(&wait);
    while (search->state != SEARCH_DONE && !wait_is_set(&wait) && !awaits_answer(search->source)) {
        enum search_state before = search->state;
        search_step(search, &wait);
        if (search->state != before)
            text_format(path, "%s%s", path->n ? " " : "", names[search->state]);
    }

    if (search->state == SEARCH_DONE)
        CHECK(!search_run(&search->job, &wait));
    return text_string(path);
}

/* The same for the one download. It is left in its last state, for `finish` to end. */
static const char *download_path(void)
{
    static const char *const names[] = {"NEW",     "LOCATING",  "ASKING_PEER", "ASKING_ORIGIN",
                                        "RESTING", "COMPARING", "STREAMING",   "DONE",
                                        "FAILED",  "CHANGED"};
    struct download *download = downloads;
    struct text *path = text_new();
    struct wait wait;
    if (!CHECK(download && !download->next))
        exit(1);

    wait_clear(&wait);
    while (download->state < DOWNLOAD_DONE && !wait_is_set(&wait) &&
           !awaits_answer(download->source)) {
        enum download_state before = download->state;
        download_step(download, &wait);
        if (download->state != before)
            text_format(path, "%s%s", path->n ? " " : "", names[download->state]);
    }
    return text_string(path);
}

/* Reads for a client as far as it can go, and says why it can go no further. */
static enum reading read_on(struct client *client)
{
    static u8 buffer[BLOCK];
    struct reader *reader = &client->reply.reader;
    struct span data;
    enum reading result;
    while ((result = download_read(reader, buffer, sizeof buffer, &data)) == READ_DATA) {
        CHECK(!memcmp(data.p, body + reader->at, data.n));
        node_lock();
        download_consume_locked(reader, data.n);
        node_unlock();
    }
    return result;
}

/* The clients leave, and the download that has reached its last state ends. */
static void finish(void)
{
    struct wait wait;
    node_lock();
    for (struct client *client = clients; client <= last_client; client++)
        download_detach_locked(&client->reply.reader);
    node_unlock();

    wait_clear(&wait);
    workers.first = NULL;
    CHECK(!download_run(&downloads->job, &wait) && !downloads);
}

/* A first request, up to the point where a download has the origin's answer. */
static void miss(const char *fields, i64 sent)
{
    start();
    struct search *search = ask("");
    CHECK_STR(search_path(search), "ASKING_PEER ASKING_ORIGIN");
    answer_whole(search->source, fields, sent);
    CHECK_STR(search_path(search), "FINDING_BODY DONE");
    CHECK_INT(last_client->reply.status, 200);
    CHECK(downloads && downloads->state == DOWNLOAD_STREAMING);
}

static void store_whole(void)
{
    miss(TAGGED, LENGTH);
    CHECK_INT(read_on(last_client), READ_WAIT);
    CHECK_STR(download_path(), "DONE");
    CHECK_INT(read_on(last_client), READ_END);
    finish();
}

TEST(a_miss_asks_the_room_and_the_origin_and_a_hit_asks_neither)
{
    store_whole();
    CHECK_STR(search_path(ask("")), "FINDING_BODY DONE");
    CHECK_INT(last_client->reply.outcome.tier, TIER_LOCAL);
    CHECK_INT(read_on(last_client), READ_END);
    CHECK(!downloads && !lines.all);
}

TEST(a_second_search_waits_for_the_first_and_reads_from_its_download)
{
    start();
    struct search *first = ask(""), *second = ask("");
    CHECK_STR(search_path(first), "ASKING_PEER ASKING_ORIGIN");
    CHECK_STR(search_path(second), "");
    CHECK(second->source->line.place == PLACE_WAITING && !second->job.woken);

    answer_whole(first->source, TAGGED, LENGTH);
    CHECK_STR(search_path(first), "FINDING_BODY DONE");
    CHECK(second->job.woken);
    CHECK_STR(search_path(second), "FINDING_BODY DONE");
    CHECK_STR(download_path(), "DONE");
    CHECK(read_on(&clients[0]) == READ_END && read_on(&clients[1]) == READ_END);
}

static struct search *ask_when_stale(void)
{
    store_whole();
    clock_offset_ms += 2 * MINUTE;
    struct search *search = ask("");
    CHECK_STR(search_path(search), "ASKING_PEER ASKING_ORIGIN");
    CHECK_STR(added_fields(search->source), "If-None-Match: \"1\"\r\n");
    return search;
}

TEST(a_stale_copy_is_revalidated_and_needs_no_download)
{
    struct search *search = ask_when_stale();
    answer(search->source, "304 Same\r\n" TAGGED, (struct range){0, 0});
    CHECK_STR(search_path(search), "FINDING_BODY DONE");
    CHECK(last_client->reply.status == 200 && read_on(last_client) == READ_END && !downloads);
}

TEST(a_stale_copy_stands_in_for_an_origin_out_of_reach)
{
    struct search *search = ask_when_stale();
    answer_nothing(search->source);
    CHECK_STR(search_path(search), "FINDING_BODY DONE");
    CHECK(last_client->reply.outcome.offline && read_on(last_client) == READ_END);
}

TEST(without_a_copy_the_client_gets_the_failure)
{
    start();
    struct search *search = ask("");
    CHECK_STR(search_path(search), "ASKING_PEER ASKING_ORIGIN");
    answer_nothing(search->source);
    CHECK_STR(search_path(search), "DONE");
    CHECK(last_client->reply.status == 502 && !node.catalog.count && !lines.all);
}

/* The origin hangs up in the second block, and is about to be asked again. */
static void cut(const char *fields)
{
    miss(fields, CUT);
    CHECK_STR(download_path(), "RESTING ASKING_ORIGIN");
    CHECK(read_on(last_client) == READ_WAIT && last_client->reply.reader.at == CUT);
}

TEST(a_cut_download_goes_on_from_its_last_byte)
{
    cut(TAGGED);
    CHECK_STR(added_fields(downloads->source),
              text_of("Range: bytes=%d-%d\r\nIf-Range: \"1\"\r\n", CUT, LENGTH - 1)->p);
    answer_rest(downloads->source, CUT);
    CHECK_STR(download_path(), "STREAMING DONE");
    CHECK_INT(read_on(last_client), READ_END);
}

TEST(an_origin_that_ignores_the_range_is_read_past_what_is_here)
{
    cut(TAGGED);
    answer_whole(downloads->source, TAGGED, LENGTH);
    CHECK_STR(download_path(), "STREAMING DONE");
    CHECK_INT(read_on(last_client), READ_END);
}

TEST(another_version_is_not_joined_to_the_first)
{
    cut(TAGGED);
    answer_whole(downloads->source, RETAGGED, LENGTH);
    CHECK_STR(download_path(), "CHANGED");
    CHECK(read_on(last_client) == READ_CUT && last_client->reply.reader.at == CUT);
}

TEST(without_a_validator_the_bytes_so_far_are_compared)
{
    cut(UNTAGGED);
    CHECK_STR(added_fields(downloads->source), "");
    answer_whole(downloads->source, UNTAGGED, LENGTH);
    CHECK_STR(download_path(), "COMPARING STREAMING DONE");
    CHECK_INT(read_on(last_client), READ_END);
}

TEST(one_other_byte_ends_a_comparison)
{
    cut(UNTAGGED);
    body[CUT - 1] ^= 1;
    answer_whole(downloads->source, UNTAGGED, LENGTH);
    CHECK_STR(download_path(), "COMPARING CHANGED");
    CHECK(read_on(last_client) == READ_CUT && last_client->reply.reader.at == CUT);
}

/* The origin stays out of reach after a cut. The room is searched again after each rest. */
static void give_up(void)
{
    cut(TAGGED);
    for (int rests = 0; CHECK(rests < 100); rests++) {
        answer_nothing(downloads->source);
        const char *path = download_path();
        if (downloads->state == DOWNLOAD_FAILED && CHECK(rests > 0))
            break;
        CHECK_STR(path, "RESTING");
        clock_offset_ms += downloads->retry.due_ms - clock_ms();
        CHECK_STR(download_path(), "LOCATING ASKING_PEER ASKING_ORIGIN");
    }
    finish();
}

/* A request that finds only the first block. Its search waits until the rest has a source. */
static struct search *ask_for_part(void)
{
    give_up();
    struct search *search = ask("Cache-Control: max-stale\r\n");
    CHECK_STR(search_path(search), "FINDING_BODY AWAITING_BODY");
    CHECK(downloads && downloads->state == DOWNLOAD_NEW);
    CHECK_STR(download_path(), "LOCATING ASKING_PEER ASKING_ORIGIN");
    CHECK_STR(search_path(search), "");
    CHECK_INT(last_client->reply.status, 0);
    return search;
}

TEST(what_a_failed_download_has_left_is_completed_for_the_next_client)
{
    struct search *search = ask_for_part();
    answer_rest(downloads->source, BLOCK);
    CHECK_STR(download_path(), "STREAMING DONE");
    CHECK_STR(search_path(search), "DONE");
    CHECK(last_client->reply.status == 200 && read_on(last_client) == READ_END);
}

TEST(a_search_starts_over_if_its_part_is_of_an_earlier_version)
{
    struct search *search = ask_for_part();
    answer_whole(downloads->source, RETAGGED, LENGTH);
    CHECK_STR(download_path(), "CHANGED");
    finish();
    CHECK_STR(search_path(search), "ASKING_ORIGIN");
    CHECK_STR(added_fields(search->source), "");

    answer_whole(search->source, RETAGGED, LENGTH);
    CHECK_STR(search_path(search), "FINDING_BODY DONE");
    CHECK_STR(download_path(), "DONE");
    CHECK_INT(read_on(last_client), READ_END);
}

TEST(a_client_that_has_been_promised_nothing_gets_the_failure_of_the_rest)
{
    struct search *search = ask_for_part();
    answer_nothing(downloads->source);
    CHECK_STR(download_path(), "FAILED");
    finish();
    CHECK_STR(search_path(search), "DONE");
    CHECK_INT(last_client->reply.status, 504);
}

TEST(a_download_that_nobody_reads_is_given_up)
{
    cut(TAGGED);
    answer_nothing(downloads->source);
    node_lock();
    download_detach_locked(&last_client->reply.reader);
    node_unlock();
    CHECK_STR(download_path(), "RESTING");
    clock_offset_ms += DOWNLOAD_ABANDON_MS;
    CHECK_STR(download_path(), "DONE");
}
