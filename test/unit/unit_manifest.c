/* The rows of a manifest: how they are written, what is refused, and finding one on the disk. */
#define main __attribute__((unused)) static p2pcache_main /* so that little is compiled */
#include "../../p2pcache.c"
#undef main
#include "check.h"

#include "lone_node.h"

#define KEY "0123456789abcdef"
#define DIGEST KEY KEY KEY KEY

enum { ROWS = 1500 };

static struct span url_of(int number)
{
    return text_span(text_of("https://site/%d.html", number));
}

/* The same row for the same number. A few are nearly as long as a row may be. */
static struct row row_of(int number)
{
    u64 dice = wire_mix((u64)number + 1);
    int width = number % 50 ? (int)(dice % 200) : ROW_MAX - 200;
    struct row row = {(enum row_kind) "ffflobn"[dice % 7],
                      (enum row_role) "gmkdpsa"[dice / 7 % 7],
                      url_of(number),
                      text_span(text_of("HTTP/1.1 200 OK\tETag: %*d", width, number)),
                      .depth = number % 9,
                      .length = (i64)(dice % (u64)STORE_LARGEST)};
    for (int i = 0; row.kind == ROW_FILE && i < SHA256_SIZE; i++)
        row.digest[i] = (u8)wire_mix(dice + (u64)i);
    return row;
}

static bool is_row(const struct row *got, int number)
{
    struct row row = row_of(number);
    return got->kind == row.kind && got->role == row.role && got->depth == row.depth &&
           got->length == row.length && span_equal(got->url, row.url) &&
           span_equal(got->text, row.text) && !memcmp(got->digest, row.digest, SHA256_SIZE);
}

TEST(a_row_is_read_as_it_was_written)
{
    for (int number = 0; number < ROWS; number++, text_free_since(NULL)) {
        struct row row = row_of(number), got;
        struct text *line = text_new();
        manifest_add_row(line, &row);
        CHECK_INT(strcspn(line->p, "\n"), line->n - 1);
        CHECK(manifest_parse_row((struct span){line->p, line->n - 1}, &got) &&
              is_row(&got, number));
    }
}

TEST(a_row_with_one_wrong_field_is_refused)
{
    static const char *const wrong[] = {
        "",
        "0123\tfg\t0\t5\t" DIGEST "\thttp://a/\t",
        KEY "\tf\t0\t5\t" DIGEST "\thttp://a/\t",
        KEY "\tfg\t-1\t5\t" DIGEST "\thttp://a/\t",
        KEY "\tfg\t0\t\t" DIGEST "\thttp://a/\t",
        KEY "\tfg\t0\t99999999999999999999\t" DIGEST "\thttp://a/\t",
        KEY "\tfg\t0\t5\t\thttp://a/\t",
        KEY "\tfg\t0\t5\t" DIGEST "0\thttp://a/\t",
        KEY "\tlg\t0\t5\t" DIGEST "\thttp://a/\t",
        KEY "\tfg\t0\t5\t" DIGEST "\t\t",
        KEY "\tfg\t0\t5\t" DIGEST "\thttp://a/\r\t",
        KEY "\tfg\t0\t5\t" DIGEST "\thttp://a/\tHTTP/1.1 200 OK\rA: b",
    };
    struct row row;
    CHECK(manifest_parse_row(span_of(KEY "\tfg\t0\t5\t" DIGEST "\thttp://a/\t"), &row));
    for (int i = 0; i < COUNT(wrong); i++)
        check_that(CHECK_HERE, !manifest_parse_row(span_of(wrong[i]), &row), "%s is taken",
                   wrong[i]);
}

static bool is_same_file(const char *a, const char *b)
{
    return manifest_key(span_of(a)) == manifest_key(span_of(b));
}

TEST(the_scheme_and_escapes_count_only_where_they_change_the_meaning)
{
    CHECK(is_same_file("http://a/b", "https://a/b"));
    CHECK(is_same_file("http://a/%7e%C3%a9%20", "http://a/~\xc3\xa9 "));
    CHECK(is_same_file("http://a/b%26c?d%2Fe", "http://a/b&c?d/e"));
    CHECK(!is_same_file("http://a/b%2Fc", "http://a/b/c"));
    CHECK(!is_same_file("http://a/b%3Fc", "http://a/b?c"));
    CHECK(!is_same_file("http://a/?b%26c", "http://a/?b&c"));
    CHECK(!is_same_file("http://a/b", "http://a/B"));
}

static const char *head_after(const char *answer, bool inflated)
{
    struct head head;
    CHECK_STR(http_parse_response(span_of(answer), &head), NULL);
    return manifest_head(&(struct row){.text = manifest_describe(&head, inflated)}).target.p;
}

TEST(a_row_keeps_the_fields_that_describe_its_bytes)
{
    const char *answer =
        "HTTP/1.1 206 Part\r\nETag: \"1\"\r\nSet-Cookie: a\r\nContent-Length: 5\r\n"
        "Content-Encoding: gzip\r\nContent-Type: a\tSet-Cookie: b\r\n";
    CHECK_STR(head_after(answer, false),
              "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nContent-Encoding: gzip\r\n");
    CHECK_STR(head_after(answer, true), "HTTP/1.1 200 OK\r\nETag: W/\"1\"\r\n");
    CHECK_INT(manifest_head(&(struct row){.text = span_of("nonsense")}).status, 200);
}

static int by_key(const void *a, const void *b)
{
    u64 x = manifest_key(url_of(*(const int *)a)), y = manifest_key(url_of(*(const int *)b));
    return (x > y) - (x < y);
}

static int order[ROWS];

/* Stores a manifest of the first rows, between a first line and an ending. */
static struct object *stored(const char *first_line, int count, const char *ending)
{
    static struct intake intake;
    struct text *text = text_of("%s", first_line);
    struct sha256 hash;
    u8 digest[SHA256_SIZE];
    for (int i = 0; i < count; i++)
        order[i] = i;
    qsort(order, (size_t)count, sizeof *order, by_key);
    for (int i = 0; i < count; i++) {
        struct row row = row_of(order[i]);
        manifest_add_row(text, &row);
    }
    text_add(text, ending);

    seal_sha256_begin(&hash);
    seal_sha256_add(&hash, text_span(text));
    seal_sha256_end(&hash, digest);
    if (!CHECK(file_begin(&intake, digest, (i64)text->n)))
        return NULL;
    file_add(&intake, text_span(text));
    CHECK(file_end(&intake, true));
    return file_open(digest);
}

/* How many rows come in their order, or -1 if the reading does not end with the manifest. */
static int count_rows(struct object *manifest)
{
    static struct rows rows;
    struct row row;
    int count = 0;
    for (manifest_seek(&rows, manifest, 0); manifest_next(&rows, &row); count++)
        CHECK(is_row(&row, order[count]));
    return manifest_was_read(&rows) ? count : -1;
}

TEST(every_row_is_found_and_no_other_whatever_the_size)
{
    static const int counts[] = {0, 1, 2, 100, ROWS};
    start_lone_node();
    for (int i = 0; i < COUNT(counts); i++) {
        struct object *manifest = stored(MANIFEST_START, counts[i], "");
        struct row row;
        CHECK_INT(count_rows(manifest), counts[i]);
        for (int number = 0; number < counts[i] + 50; number++, text_free_since(NULL))
            CHECK_INT(manifest_find(manifest, url_of(number), &row) && is_row(&row, number),
                      number < counts[i]);
    }
}

TEST(a_manifest_that_is_cut_or_missing_or_of_a_later_format_does_not_count_as_read)
{
    struct row row;
    start_lone_node();
    CHECK_INT(count_rows(stored(MANIFEST_START, 10, KEY "\tfg")), -1);
    CHECK_INT(count_rows(NULL), -1);
    struct object *later = stored("p2pcache manifest 2\n", 10, "");
    CHECK_INT(count_rows(later), -1);
    CHECK(!manifest_find(later, url_of(1), &row) && !manifest_find(NULL, url_of(1), &row));
}
