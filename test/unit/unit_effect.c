/* What an origin's answer does to a stored copy: the table of rules_effect. */
#define main __attribute__((unused)) static p2pcache_main /* so that little is compiled */
#include "../../p2pcache.c"
#undef main
#include "check.h"

enum { LENGTH = 1000 };

static i64 copy_length = LENGTH;

#define FILE_TYPE "Content-Type: application/pdf\r\n"
#define PAGE_TYPE "Content-Type: text/html\r\n"
#define LASTING "Cache-Control: max-age=60\r\n"
#define PRIVATE "Cache-Control: private\r\n"
#define SAME "ETag: \"1\"\r\n"
#define OTHER "ETag: \"2\"\r\n"

#define REFUSALS "400 401 403 405 407 408 412 414 426 429 431 451 500 501 502 503 504 511"

/* An effect is a letter: - relay, c confirm, e extend, r replace, d drop. A row has a group for
 * each purpose: asked plainly, if changed, for bytes. The letters of a group are for anybody's
 * request, and for one with credentials. */
struct effect_row {
    const char *statuses, *fields, *effects;
    i64 length; /* 0 for the copy's */
};

static struct version version_of(const struct request *request, struct text *text,
                                 struct head *head, struct span status, const char *fields)
{
    text_format(text, "HTTP/1.1 %.*s X\r\n%s", SPAN(status), fields);
    CHECK_STR(http_parse_response(text_span(text), head), NULL);
    return (struct version){head, copy_length,
                            .validator = rules_validator_mark(text_span(&request->name), head)};
}

/* `stored` is the copy's status and its fields, or NULL if there is no copy. */
static char effect_of(const char *method, const char *credentials, const char *stored,
                      enum purpose purpose, struct span status, const struct effect_row *row)
{
    struct request request = {0};
    struct text texts[2] = {{0}};
    struct head heads[2];
    struct version copy = {0};
    text_format(&request.text, "%s http://school.test/lesson HTTP/1.0\r\n%s\r\n", method,
                credentials);
    CHECK_STR(rules_parse_request(&request), NULL);
    if (stored)
        copy = version_of(&request, &texts[0], &heads[0], (struct span){stored, 3}, stored + 4);
    struct version answer = version_of(&request, &texts[1], &heads[1], status, row->fields);
    answer.length = row->length ? row->length : copy_length;
    enum effect effect = rules_effect(&request, purpose, stored ? &copy : NULL, &answer);
    rules_free_request(&request);
    text_free(&texts[0]);
    text_free(&texts[1]);
    return "-cerd"[effect];
}

static void check_rows(const char *method, const char *credentials, const char *stored,
                       const struct effect_row *rows)
{
    settings_init();
    sha1_hmac_init(&seal.lab, "lab", 3);
    for (const struct effect_row *row = rows; row->statuses; row++)
        for (struct span rest = span_of(row->statuses), status; span_next_word(&rest, &status);) {
            char got[] = ".. .. ..";
            got[strlen(row->effects)] = '\0'; /* a HEAD never asks for bytes */
            for (int i = 0; got[i]; i++)
                if (got[i] == '.')
                    got[i] = effect_of(method, i % 3 ? credentials : "", stored,
                                       (enum purpose)(i / 3), status, row);
            check_that(CHECK_HERE, !strcmp(got, row->effects), "%s, not %s, for %.*s with\n%s", got,
                       row->effects, SPAN(status), row->fields);
        }
}

#define COOKIE "Cookie: a=b\r\n"
#define LOGIN "Authorization: Basic YTpi\r\n"
#define ROWS(...) ((const struct effect_row[]){__VA_ARGS__, {0}})
#define ROW(statuses, fields, effects)                                                             \
    {                                                                                              \
        statuses, fields, effects, 0                                                               \
    }

static const char STORED_FILE[] = "200 " FILE_TYPE LASTING SAME;
static const char STORED_PAGE[] = "200 " PAGE_TYPE LASTING SAME;

/* clang-format off */
TEST(without_a_copy_an_answer_is_stored_if_it_is_for_everybody)
{
    check_rows("GET", COOKIE, NULL,
               ROWS(ROW("200 206 301 302 403 404 503", LASTING,  "rr rr rr"),
                    ROW("200 206 301 404 410", SAME,             "r- r- r-"),
                    ROW("302 403 503", SAME,                     "-- -- --"),
                    ROW("200 301 404", PRIVATE SAME,             "-- -- --"),
                    ROW("304 401 407 412 416 429", LASTING SAME, "-- -- --")));
}

TEST(a_success_extends_its_own_version_and_ends_another)
{
    check_rows("GET", COOKIE, STORED_FILE,
               ROWS(ROW("200 206", LASTING SAME,   "rr rr ee"),
                    {"206", LASTING SAME,          "rr rr ee", ENDLESS},
                    {"200 206", LASTING SAME,      "rr rr dd", LENGTH + 1},
                    ROW("200 206", LASTING OTHER,  "rr rr dd"),
                    ROW("200 203 204", LASTING,    "rr rr dd"),
                    ROW("200 206", OTHER,          "r- r- d-"),
                    ROW("200", PRIVATE OTHER,      "d- d- d-"),
                    ROW("206", PRIVATE OTHER,      "-- -- d-")));
}

TEST(the_same_tag_confirms_although_our_condition_is_ignored_unless_the_body_is_small)
{
    check_rows("GET", COOKIE, STORED_FILE, ROWS({"200", LASTING SAME, "rr cc ee", ENDLESS}));
    copy_length = RULES_SMALL_BYTES;
    check_rows("GET", COOKIE, STORED_FILE, ROWS(ROW("200", LASTING SAME, "rr rr ee")));
    copy_length++;
    check_rows("GET", COOKIE, STORED_FILE,
               ROWS(ROW("200", LASTING SAME,  "rr cc ee"),
                    ROW("200", LASTING OTHER, "rr rr dd")));
}

TEST(a_304_confirms_only_what_it_was_asked_about)
{
    check_rows("GET", COOKIE, STORED_FILE,
               ROWS(ROW("304", "",           "-- cc --"),
                    ROW("304", OTHER,        "-- -- --"),
                    ROW("304", SAME,         "-- cc --"),
                    ROW("304", PRIVATE SAME, "-- d- --"),
                    ROW("304", "Vary: A\r\n", "-- d- --")));
}

TEST(a_refusal_leaves_the_copy_whatever_it_carries)
{
    const struct effect_row *rows = ROWS(ROW(REFUSALS, "",            "-- -- --"),
                                  ROW(REFUSALS, LASTING OTHER, "-- -- --"),
                                  ROW(REFUSALS, LASTING SAME,  "-- -- --"));
    check_rows("GET", COOKIE, STORED_FILE, rows);
    check_rows("GET", LOGIN, STORED_PAGE, rows);
}

TEST(what_is_gone_goes_unless_it_is_gone_for_one_user)
{
    check_rows("GET", COOKIE, STORED_FILE,
               ROWS(ROW("404 410", "",      "d- d- d-"),
                    ROW("404 410", LASTING, "rr rr dd"),
                    ROW("416", "",          "-- -- dd")));
}

TEST(a_redirect_counts_if_it_is_to_last)
{
    check_rows("GET", COOKIE, STORED_FILE,
               ROWS(ROW("302 303 307", "",              "-- -- --"),
                    ROW("301 308", PRIVATE,             "d- d- d-"),
                    ROW("301 302 303 307 308", LASTING, "rr rr dd")));
}

TEST(a_page_takes_a_files_place_only_with_a_lifetime)
{
    check_rows("GET", COOKIE, STORED_FILE,
               ROWS(ROW("200", PAGE_TYPE,         "-- -- --"),
                    ROW("200", PAGE_TYPE OTHER,   "-- -- --"),
                    ROW("200", PAGE_TYPE LASTING, "rr rr dd")));
}

TEST(a_page_yields_to_another_page)
{
    check_rows("GET", COOKIE, STORED_PAGE,
               ROWS(ROW("200", PAGE_TYPE PRIVATE, "d- d- d-"),
                    ROW("200", PAGE_TYPE OTHER,   "r- r- d-"),
                    ROW("200", PAGE_TYPE LASTING, "rr rr dd")));
}

TEST(an_answer_to_a_login_counts_only_if_it_says_that_it_is_public)
{
    check_rows("GET", LOGIN, STORED_FILE,
               ROWS(ROW("200 404", LASTING OTHER,                     "r- r- d-"),
                    ROW("200", "Cache-Control: public\r\n" OTHER,     "rr rr dd"),
                    ROW("304", "",                                    "-- c- --")));
}

TEST(a_head_confirms_or_drops_but_has_no_body_to_store)
{
    check_rows("HEAD", COOKIE, STORED_FILE,
               ROWS(ROW("200", LASTING SAME,  "cc cc"),
                    {"200", LASTING SAME,     "dd dd", LENGTH + 1},
                    ROW("200", LASTING OTHER, "dd dd"),
                    ROW("404 410", "",        "d- d-"),
                    ROW(REFUSALS, "",         "-- --")));
    check_rows("HEAD", COOKIE, NULL, ROWS(ROW("200", LASTING SAME, "-- --")));
}

TEST(without_a_validator_the_same_status_and_length_are_worth_comparing)
{
    check_rows("GET", COOKIE, "200 " FILE_TYPE LASTING,
               ROWS(ROW("200", LASTING,    "rr rr ee"),
                    {"200", LASTING,       "rr rr dd", LENGTH + 1},
                    ROW("200", PRIVATE,    "d- d- d-"),
                    ROW(REFUSALS, LASTING, "-- -- --")));
}

TEST(a_stored_error_or_redirect_yields_to_a_success)
{
    check_rows("GET", COOKIE, "404 " LASTING OTHER,
               ROWS(ROW("200", PAGE_TYPE LASTING, "rr rr dd"),
                    ROW("403 503", LASTING,       "rr rr dd"),
                    ROW("403 503", "",            "-- -- --")));
    check_rows("GET", COOKIE, "301 " LASTING OTHER,
               ROWS(ROW("200 302", PRIVATE, "d- d- d-"),
                    ROW(REFUSALS, LASTING,  "-- -- --")));
}
/* clang-format on */
