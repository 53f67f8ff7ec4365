/*
 * libFuzzer targets for every parser in p2pcache.c and ini.h. FUZZ_TARGET picks one, and fuzz.py
 * has the seeds and runs them. Beyond what the sanitizers see, each target checks what must hold
 * for any input, against a second implementation where there is one.
 *
 * Files go in the working folder, sockets are socket pairs, and the clock moves only when told to.
 */
#define clock_gettime fuzz_clock_gettime
#define main __attribute__((unused)) static p2pcache_main
#include "../../p2pcache.c"
#undef main

#include <fnmatch.h>
#include <sanitizer/common_interface_defs.h>

#define MUST(condition) ((condition) ? (void)0 : broken("BROKEN: " #condition))

static const i64 START_MS = 1800000000 * SECOND;
static i64 virtual_ms;

int fuzz_clock_gettime(clockid_t clock, struct timespec *now)
{
    (void)clock;
    *now = (struct timespec){virtual_ms / SECOND, virtual_ms % SECOND * 1000000};
    return 0;
}

static void broken(const char *what)
{
    __sanitizer_report_error_summary(what); /* stderr is closed, to silence the product */
    abort();
}

static struct span take(struct span *input, size_t n)
{
    struct span first = {input->p, MIN(n, input->n)};
    *input = span_from(*input, n);
    return first;
}

static u64 take_number(struct span *input, size_t bytes)
{
    u64 number = 0;
    for (struct span s = take(input, bytes); s.n; s.p++, s.n--)
        number = number << 8 | (u8)s.p[0];
    return number;
}

static bool lies_in(struct span part, struct span whole)
{
    return !part.n || (part.p >= whole.p && part.p + part.n <= whole.p + whole.n);
}

static void set(enum setting which, i64 number)
{
    settings.values[which].number = number;
}

static void write_file(const char *path, struct span content)
{
    int file = open(path, O_WRONLY | O_CREAT, 0600);
    MUST(write(file, content.p, content.n) == (ssize_t)content.n);
    MUST(!ftruncate(file, (off_t)content.n) && !close(file));
}

/* (offset:2 size:1 bytes) ..., where no bytes means a cut. */
static void damage(struct text *file, struct span input)
{
    while (input.n && file->n) {
        size_t offset = take_number(&input, 2) % file->n;
        struct span bytes = take(&input, take_number(&input, 1));
        memcpy(file->p + offset, bytes.p, MIN(bytes.n, file->n - offset));
        text_truncate(file, bytes.n ? file->n : offset);
    }
}

static void send_all(int sock, struct span s)
{
    MUST(!s.n || os_send(sock, s.p, s.n) == (int)s.n);
}

/* ---- head: a request, its response, and a 304 for that -------------------------------------- */

/* Takes a head, which must end at the same byte however the input arrives. */
static void take_head(struct span *input, struct text *head)
{
    size_t length = http_head_length(*input, 0), found = 0, step = 1 + input->n % 61;
    for (size_t seen = 0; !found && seen < input->n; seen += step)
        found = http_head_length((struct span){input->p, MIN(seen + step, input->n)}, seen);
    MUST(found == length && length <= input->n);
    text_set(head, take(input, length));
}

/* What we write must be one head for any reader, with no framing but what we give it. */
static struct head check_written_head(struct text *text, bool request)
{
    struct head head;
    MUST(!http_head_length(text_span(text), 0) && strlen(text->p) == text->n);
    for (size_t i = 0; i < text->n; i++)
        MUST((text->p[i] == '\r') == (text->p[i + 1] == '\n'));
    MUST(!(request ? http_parse_request : http_parse_response)(text_span(text), &head));
    MUST(!strcasestr(text->p, "\nContent-Length:") && !strcasestr(text->p, "\nTransfer-Encoding:"));
    MUST(!strcasestr(text->p, "\nConnection:") && !strcasestr(text->p, "\nProxy-Authorization:"));
    MUST(request || !strcasestr(text->p, "\nSet-Cookie:"));
    return head;
}

static void check_request(const struct request *request)
{
    const struct head *head = &request->head;
    const char *length = strcasestr(request->text.p, "\nContent-Length");
    bool coded = strcasestr(request->text.p, "\nTransfer-Encoding:");
    struct request copy = {0};
    struct text out = {0};
    MUST(lies_in(head->fields, text_span(&request->text)));
    MUST(lies_in(request->url.host, head->target) && lies_in(request->url.path, head->target));
    MUST(coded == (request->body.framing == BODY_CHUNKED));
    if (length && length[15] == ':')
        MUST(!coded && (request->body.left == atoll(length + 16 + strspn(length + 16, " \t,")) ||
                        http_count(head, span_of("Content-Length")) > 1));
    MUST(!request->cacheable || (request->body.done && request->name.n));
    MUST(rules_copy_request(&copy, request) && id_equal(&copy.id, &request->id));
    text_format(&out, "%.*s %.*s HTTP/1.1\r\n", SPAN(head->method), SPAN(head->target));
    http_copy_fields(&out, head, "");
    check_written_head(&out, true);
    rules_free_request(&copy);
    text_free(&out);
}

static void check_stored(const struct request *request, const struct head *stored, i64 length)
{
    struct span url = text_span(&request->name);
    struct freshness freshness = rules_freshness(url, stored, rules_first_period_ms());
    struct plan plan = rules_plan(request, stored, length);
    MUST(freshness.lifetime_ms >= 0);
    MUST(plan.range.from >= 0 && plan.range.from <= plan.range.to && plan.range.to <= length);
    if (rules_judge(request, &freshness, freshness.lifetime_ms) == VERDICT_USE)
        MUST(request->asks.max_stale_ms >= 0 && !freshness.says.must_revalidate);
    if (rules_may_stand_in(request, &freshness, freshness.lifetime_ms, true))
        MUST(!freshness.says.must_revalidate && !freshness.says.no_cache);
    MUST(rules_same_version(stored, stored) && !rules_contradicts(stored, stored));
    MUST(!rules_validator_mark(url, stored) || !span_starts(http_value(stored, "ETag"), "W/"));
    MUST(rules_variant(request, stored) == rules_variant(request, stored));
}

static bool take_response(struct span *input, struct text *text, struct head *head)
{
    struct body body;
    take_head(input, text);
    http_unfold(text->p, text->n);
    if (!text->n || http_parse_response(text_span(text), head) || http_framing(head, false, &body))
        return false;
    MUST(head->status >= 100 && head->status <= 999 && body.left >= 0 && body.left < ENDLESS);
    MUST(rules_initial_age_ms(head, 0) >= 0);
    return true;
}

static void fuzz_head(struct span input)
{
    struct request request = {0};
    struct text texts[4] = {{0}};
    struct head response, news;
    take_head(&input, &request.text);
    bool valid = request.text.n && !rules_parse_request(&request);
    if (valid)
        check_request(&request);
    if (take_response(&input, &texts[0], &response)) {
        rules_stored_head(&texts[1], &response);
        struct head stored = check_written_head(&texts[1], false);
        if (valid && request.cacheable && rules_may_store(&request, &response)) {
            MUST(!http_lists(&response, "Cache-Control", span_of("private")));
            check_stored(&request, &stored, (i64)input.n);
        }
        if (take_response(&input, &texts[2], &news)) {
            rules_updated_head(&texts[3], &stored, &news);
            struct head updated = check_written_head(&texts[3], false);
            MUST(span_equal(http_value(&updated, "ETag"), http_value(&stored, "ETag")));
        }
    }
    rules_free_request(&request);
    for (int i = 0; i < COUNT(texts); i++)
        text_free(&texts[i]);
}

/* ---- repair: a response's head, however sloppy ---------------------------------------------- */

static bool read_response(struct text *text, struct head *head, struct body *body)
{
    return !http_parse_response(text_span(text), head) && !http_framing(head, false, body);
}

/* A repair makes one head, and changes the meaning of none that needed no repair. */
static void fuzz_repair(struct span input)
{
    struct text text = {0}, repaired = {0}, out = {0};
    struct head head, mended;
    struct body body, mended_body;
    take_head(&input, &text);
    http_unfold(text.p, text.n);
    bool sound = text.n && read_response(&text, &head, &body);
    bool certain = http_repair(text_span(&text), &repaired);
    bool usable = read_response(&repaired, &mended, &mended_body);
    MUST(http_head_length(text_span(&repaired), 0) == repaired.n);
    if (usable) {
        rules_stored_head(&out, &mended);
        check_written_head(&out, false);
        MUST(!certain || http_has(&mended, "Set-Cookie") || !strcasestr(text.p, "\nSet-Cookie:"));
    }
    if (sound && certain) {
        MUST(usable && mended.status == head.status);
        MUST(mended_body.framing == body.framing && mended_body.left == body.left);
        MUST(span_equal(http_value(&mended, "Cache-Control"), http_value(&head, "Cache-Control")));
    }
    text_free(&text);
    text_free(&repaired);
    text_free(&out);
}

/* ---- chunks --------------------------------------------------------------------------------- */

static bool take_strict_line(struct span *input, struct span *line)
{
    const char *end = memmem(input->p, input->n, "\r\n", 2);
    *line = take(input, end ? (size_t)(end - input->p) : 0);
    take(input, 2);
    return end && !span_has(*line, '\r') && !span_has(*line, '\n');
}

/* RFC 9112, 7.1, for a body that is all there. Leaves what follows it. */
static bool decode_chunks(struct span *input, struct text *content)
{
    struct span line;
    for (u64 size = 1; size;) {
        size_t digits = 0;
        if (!take_strict_line(input, &line))
            return false;
        for (size = 0; span_hex_digit(line.p[digits]) >= 0 && size <= input->n; digits++)
            size = size * 16 + (u64)span_hex_digit(line.p[digits]);
        struct span extension = span_trim(span_from(line, digits));
        if (!digits || size > input->n || (extension.n && extension.p[0] != ';'))
            return false;
        text_add_span(content, take(input, size));
        if (size && !span_is(take(input, 2), "\r\n"))
            return false;
    }
    while (take_strict_line(input, &line))
        if (!line.n)
            return true;
    return false;
}

/* A flow reads the body in pieces and chunks it anew. It must end well just if the body does. */
static void fuzz_chunks(struct span input)
{
    size_t piece = 1 + take_number(&input, 1), size = 1 + take_number(&input, 1);
    struct text expected = {0}, got = {0};
    struct span rest = input;
    int pair[2];
    MUST(os_socket_pair(pair));
    struct conn from = {.sock = pair[0]}, to = {.sock = pair[1]};
    struct flow flow = {.from = &from, .to = pair[0], .chunked = true};
    u8 *buffer = malloc(size);
    flow.body.framing = BODY_CHUNKED;
    for (piece += input.n / 32; flow_is_moving(&flow);) {
        if (!input.n)
            os_finish_sending(to.sock);
        send_all(to.sock, take(&input, piece));
        while (flow_step(&flow, buffer, size))
            conn_fill(&to);
    }
    while (conn_fill(&to) > 0 || conn_fill(&from) > 0)
        ;
    struct span sent = text_span(&to.in);
    bool whole = decode_chunks(&rest, &expected);
    MUST(whole == (flow.state == FLOW_DONE) && whole == decode_chunks(&sent, &got));
    if (whole)
        MUST(span_equal(text_span(&got), text_span(&expected)) && !sent.n &&
             rest.n == from.in.n + input.n);
    conn_close(&from);
    conn_close(&to);
    text_free(&flow.out);
    text_free(&expected);
    text_free(&got);
    free(buffer);
}

/* ---- date, against libc --------------------------------------------------------------------- */

static void check_time(time_t time_s)
{
    static const char *const forms[] = {"%a, %d %b %Y %T GMT", "%a %b %e %T %Y",
                                        "%A, %d-%b-%y %T GMT"};
    struct tm parts;
    char text[64];
    gmtime_r(&time_s, &parts);
    for (int i = 0; i < (parts.tm_year >= 78 && parts.tm_year < 176 ? 3 : 2); i++) {
        strftime(text, sizeof text, forms[i], &parts);
        MUST(http_parse_date(span_of(text)) == time_s);
        MUST(i || !strcmp(text, http_label_date(time_s).s));
    }
}

static void fuzz_date(struct span input)
{
    const i64 year_10000_s = 253402300800;
    i64 time_s = http_parse_date(input);
    struct tm parts = {0};
    char text[64];
    MUST(time_s >= -1 && time_s <= year_10000_s);
    span_copy(span_from(input, span_find(input, ",")), text, sizeof text);
    if (time_s > 0 && strptime(text, ", %d %b %Y %T GMT", &parts))
        MUST(time_s == timegm(&parts));
    check_time((i64)(wire_checksum(input.p, input.n, 0) % (u64)year_10000_s) >> input.n % 8);
}

/* ---- range: the length of an object, and a Range or Content-Range value --------------------- */

static void fuzz_range(struct span input)
{
    static const struct head stored = {.status = 200};
    i64 length = (i64)(take_number(&input, 8) % ENDLESS), whole;
    struct request request = {.ranged = true};
    struct text text = {0};
    struct range range;
    text_set(&text, input);
    char *spec = text.p + MIN(text.n, strlen("bytes=")), *end;
    spec += strspn(spec, " \t\r\n");
    if (length && http_parse_range(input, &request.range)) {
        struct plan plan = rules_plan(&request, &stored, length);
        bool suffix = *spec == '-';
        __int128 first = strtoull(spec + suffix, &end, 10), last = length - 1;
        if (suffix)
            first = MAX(length - first, 0);
        else if (span_is_digit(end[1]))
            last = MIN(last, (__int128)strtoull(end + 1, NULL, 10));
        MUST(!strchr(spec, ',') && plan.status == (first < length ? 206 : 416));
        MUST(plan.status == 416 || (plan.range.from == first && plan.range.to == last + 1));
    }
    if (http_parse_content_range(input, &range, &whole)) {
        i64 first, last;
        MUST(sscanf(spec, "%lld-%lld/%lld", &first, &last, &length) == 3);
        MUST(range.from == first && range.to == last + 1 && whole == length);
        MUST(first >= 0 && first <= last && last < length);
    }
    text_free(&text);
}

/* ---- parts: the length of an object, and a Range value that lists several ------------------- */

/* The parts are the ranges that have any bytes, in order, unless the whole would be less. */
static void fuzz_parts(struct span input)
{
    static const struct head stored = {.status = 200};
    i64 length = 1 + (i64)(take_number(&input, 8) % (ENDLESS - 1));
    struct request request = {.ranged = true};
    struct range first = {0, 0}, part;
    struct text text = {0};
    __int128 total = 0;
    struct span list = request.ranges = http_parse_ranges(input, &request.range);
    if (!list.n)
        return;
    MUST(lies_in(list, input));
    text_set(&text, list);
    MUST(strspn(text.p, "0123456789-, \t\r\n") == text.n);
    for (char *item = strtok(text.p, ", \t\r\n"), *end; item; item = strtok(NULL, ", \t\r\n")) {
        bool suffix = *item == '-';
        __int128 from = strtoull(item + suffix, &end, 10), last = length - 1;
        if (suffix)
            from = MAX(length - from, 0);
        else if (end[1])
            last = MIN(last, (__int128)strtoull(end + 1, NULL, 10));
        if (from >= length)
            continue;
        MUST(http_next_range(&list, length, &part) && part.from == from && part.to == last + 1);
        MUST(part.from < part.to);
        first = total ? first : part;
        total += part.to - part.from;
    }
    MUST(!http_next_range(&list, length, &part));
    struct plan plan = rules_plan(&request, &stored, length);
    MUST(plan.status == (!total ? 416 : total > length ? 200 : 206));
    MUST(plan.status != 206 || (plan.range.from == first.from && plan.range.to == first.to));
    text_free(&text);
}

/* ---- url: a URL, and after a line feed a reference from it ---------------------------------- */

static void check_escaping(struct span s)
{
    struct text coded = {0}, plain = {0};
    text_add_encoded(&coded, s, "%");
    text_add_decoded(&plain, text_span(&coded));
    MUST(span_equal(text_span(&plain), s) && !strpbrk(text_string(&coded), " \r\n"));
    text_clear(&coded);
    text_add_escaped(&coded, s, FORMAT_HTML);
    MUST(strcspn(text_string(&coded), "<>\"'\n\033") == coded.n);
    text_clear(&coded);
    text_add_escaped(&coded, s, FORMAT_JSON);
    for (size_t i = 0; i < coded.n; i += 1 + (coded.p[i] == '\\'))
        MUST(coded.p[i] != '"' && (u8)coded.p[i] >= ' ' && coded.p[i + (coded.p[i] == '\\')]);
    text_free(&coded);
    text_free(&plain);
}

static void check_reference(const struct url *base, struct span reference)
{
    struct text once = {0}, twice = {0};
    struct url url;
    if (http_resolve(base, reference, &once)) {
        MUST(http_parse_url(text_span(&once), &url) && span_starts(url.path, "/"));
        struct span path = span_cut(&url.path, '?');
        MUST(span_find(path, "/../") == path.n && !span_ends(path, "/.."));
        MUST(span_find(path, "/./") == path.n && !span_ends(path, "/."));
        if (!span_has(reference, ':') && !span_starts(reference, "//"))
            MUST(span_alike(url.host, base->host) && url.port == base->port);
        MUST(http_resolve(base, text_span(&once), &twice));
        MUST(span_equal(text_span(&once), text_span(&twice)));
    }
    text_free(&once);
    text_free(&twice);
}

static void fuzz_url(struct span input)
{
    struct span written = span_cut(&input, '\n');
    struct text name = {0};
    struct url url, again;
    check_escaping(input);
    if (!http_parse_url(written, &url))
        return;
    MUST(lies_in(url.authority, written) && lies_in(url.host, url.authority) && url.port);
    MUST(!span_has(url.authority, '@') && !span_has(url.path, '#'));
    http_add_url(&name, &url);
    MUST(http_parse_url(text_span(&name), &again));
    MUST(span_alike(again.host, url.host) && again.port == url.port);
    MUST(span_equal(span_from(again.path, !span_starts(url.path, "/")), url.path));
    MUST(rules_is_loopback_host(url.host) == rules_is_loopback_host(again.host));
    check_reference(&url, input);
    text_free(&name);
}

/* ---- markup: language:1 piece:1, and a page, a style sheet or a script ---------------------- */

struct scan {
    struct markup markup;
    struct text found; /* a line for each reference */
    size_t budget;
};

static void on_reference(struct markup *markup, struct reference reference)
{
    struct scan *scan = (struct scan *)markup;
    struct url base;
    MUST(reference.kind <= REFERENCE_GUARD && lies_in(reference.raw, text_span(&markup->pending)));
    MUST(reference.raw.n && reference.raw.n <= scan->budget);
    scan->budget -= reference.raw.n;

    struct span address = markup_address(markup, reference);
    text_format(&scan->found, "%d %d %zu ", reference.kind, reference.escapes, address.n);
    text_add_span(&scan->found, address);
    text_add(&scan->found, "\n");
    http_parse_url(span_of("http://site/folder/page?query"), &base);
    check_reference(&base, address);
}

/* No byte is part of two references, and the copy that is made on the way has every byte. */
static struct span scan_in_pieces(enum language language, struct span body, size_t piece)
{
    struct scan scan = {{language, .found = on_reference, .out = text_new()}, .budget = body.n};
    struct text *found = text_new();
    for (struct span rest = body; rest.n;)
        markup_feed(&scan.markup, take(&rest, piece));
    markup_feed(&scan.markup, span_of(""));
    MUST(!scan.markup.pending.n && span_equal(text_span(scan.markup.out), body));

    text_free(&scan.markup.pending);
    text_move(found, &scan.found);
    return text_span(found);
}

/* The same is found however the body arrives. A stretch is not scanned until MARKUP_LOOKAHEAD bytes
 * follow, so each ~ stands for a quarter of that many blanks. */
static void fuzz_markup(struct span input)
{
    enum language language = LANGUAGE_HTML + take_number(&input, 1) % 3;
    size_t piece = 1 + take_number(&input, 1);
    struct text *body = text_new();
    for (; input.n && body->n < 2 * MARKUP_LOOKAHEAD; take(&input, 1))
        if (input.p[0] == '~')
            text_format(body, "%*s", MARKUP_LOOKAHEAD / 4, "");
        else
            text_add_bytes(body, input.p, 1);

    MUST(span_equal(scan_in_pieces(language, text_span(body), body->n),
                    scan_in_pieces(language, text_span(body), piece + body->n / 16)));
}

/* ---- robots: a path, and after a line feed a robots.txt ------------------------------------- */

static void check_pattern(struct span pattern, struct span path)
{
    struct text glob = {0}, name = {0};
    bool anchored = span_ends(pattern, "$");
    for (size_t i = 0; i + anchored < pattern.n; i++)
        text_format(&glob, pattern.p[i] == '*' ? "%c" : "\\%c", pattern.p[i]);
    text_add(&glob, anchored ? "" : "*");
    text_set(&name, path);
    if (strlen(glob.p) == glob.n && strlen(name.p) == name.n)
        MUST(robots_match(pattern, path) == !fnmatch(glob.p, name.p, 0));
    text_free(&glob);
    text_free(&name);
}

static void fuzz_robots(struct span input)
{
    struct span path = span_cut(&input, '\n');
    MUST(robots_allow(input, path) || span_find(input, "Disallow") < input.n);
    struct span pattern = span_cut(&input, '\n');
    check_pattern(take(&pattern, 32), take(&path, 32));
}

/* ---- rewrite: kind:1 piece:1, and a body that comes through a gate -------------------------- */

static void rewrite_in_pieces(u64 kind, struct span body, size_t piece, struct text *out)
{
    static const struct {
        enum gate gate;
        int kind;
    } kinds[] = {{GATE_PYPI, REWRITE_PYPI_HTML},
                 {GATE_PYPI, REWRITE_PYPI_JSON},
                 {GATE_NPM, REWRITE_FIELD},
                 {GATE_CARGO, REWRITE_FIELD},
                 {GATE_LESSON, REWRITE_LESSON}};
    struct request request = {.gateway.gate = kinds[kind % COUNT(kinds)].gate};
    struct rewrite rewrite = {{LANGUAGE_HTML, .found = rewrite_reference},
                              .kind = kinds[kind % COUNT(kinds)].kind,
                              .origins = span_of(" site  cdn:8443 "),
                              .secure = true};
    MUST(http_parse_url(span_of("https://site/simple/a/"), &request.url));
    while (body.n)
        rewrite_feed(&rewrite, &request, take(&body, piece), out);
    rewrite_feed(&rewrite, &request, span_of(""), out);
    MUST(!rewrite.markup.pending.n && !out->failed);
    text_free(&rewrite.markup.pending);
}

/* The result is the same however the body arrives, and one without links stays as it is. */
static void fuzz_rewrite(struct span input)
{
    u64 kind = take_number(&input, 1), piece = 1 + take_number(&input, 1);
    struct text at_once = {0}, in_pieces = {0};
    rewrite_in_pieces(kind, input, input.n, &at_once);
    rewrite_in_pieces(kind, input, piece, &in_pieces);
    MUST(span_equal(text_span(&at_once), text_span(&in_pieces)));
    /* A scheme needs no slashes after it, as in https:a.js. */
    bool may_hide_link = span_has(input, '&') || span_has(input, '\\') || span_has(input, ':');
    MUST(span_equal(text_span(&at_once), input) ||
         (kind % 5 == 4
              ? may_hide_link || span_any(input, span_contains, "// integrity Security-Policy")
              : span_any(input, span_contains, "href \"url\" \"tarball\" \"dl\"")));
    text_free(&at_once);
    text_free(&in_pieces);
}

/* ---- settings: a configuration file --------------------------------------------------------- */

/* The product keeps replaced values for ever, which a fuzzer cannot afford. */
static void free_replaced(const struct setting_value before[SETTINGS])
{
    for (int i = 0; i < SETTINGS; i++) {
        free(settings.values[i].former);
        settings.values[i].former = NULL;
        if (before[i].place && before[i].place != settings.values[i].place) {
            free((void *)before[i].text);
            free((void *)before[i].place);
        }
    }
}

static bool read_setting(void *folder, char *line, const char *place, struct text *why)
{
    struct setting_value before[SETTINGS];
    memcpy(before, settings.values, sizeof before);
    MUST(!strchr(line, '\n'));
    bool valid = settings_read_line(folder, line, place, why);
    MUST(valid || !memcmp(before, settings.values, sizeof before));
    free_replaced(before);
    return valid;
}

/* What `p2pcache set` lists must be accepted again, and mean the same. */
static void check_setting(enum setting which)
{
    const struct setting_row *row = &setting_rows[which];
    struct setting_value value = setting_value(which), again = {0};
    struct text why = {0};
    if (row->kind <= KIND_TIME && value.number != SETTING_AUTO)
        MUST(value.number >= settings_quantity(span_of(row->low), row->kind) &&
             value.number <= settings_quantity(span_of(row->high), row->kind));
    if (row->kind == KIND_PATH)
        MUST(!value.text[0] || (value.text[0] == '/' && strlen(value.text) < OS_PATH));
    else
        MUST(settings_check(which, span_of(value.text), "/", &again, &why) &&
             again.number == value.number);
    free((void *)again.text);
}

static void fuzz_settings(struct span input)
{
    struct setting_value standard[SETTINGS], given[SETTINGS];
    struct text why = {0}, name = {0};
    struct url url;
    memcpy(standard, settings.values, sizeof standard);
    write_file("conf", input);
    bool valid = settings_read_lines("conf", read_setting, "/folder", &why);
    MUST(valid ? !why.n : span_starts(text_span(&why), "conf, line "));
    MUST(strcspn(text_string(&why), "\n\033") == why.n);
    for (enum setting which = 0; which < SETTINGS; which++)
        if (setting_value(which).place)
            check_setting(which);
    http_parse_url(span_of("http://mirror/debian/file"), &url);
    rules_name(&url, &name);
    MUST(span_ends(text_span(&name), "file") && rules_next_period_ms(ENDLESS, false) >= 0);
    memcpy(given, settings.values, sizeof given);
    memcpy(settings.values, standard, sizeof standard);
    free_replaced(given);
    text_free(&why);
    text_free(&name);
}

/* ---- message: datagrams with good tags, between the things that a node does ----------------- */

enum { OWN_BOOT = 0x70, SLOTS = 8, LAB = 0x0a000000 };

static int datagrams_sent;

static void on_send(struct room *room, struct address to, const u8 *datagram, size_t n)
{
    (void)room, (void)to;
    MUST(n >= MESSAGE_HEADER + SEAL_TAG && n <= MESSAGE_MAX && !memcmp(datagram, "p2c", 3));
    MUST(datagram[4] < MESSAGE_TYPES);
    datagrams_sent++;
}

static bool on_host(struct room *room, struct hosting_task *task)
{
    (void)room;
    MUST(task->piece < task->pieces && task->storage < STORAGES);
    return task->number % 4;
}

static void on_desks(struct wire *body)
{
    node_lock();
    desk_hear_locked(body);
    node_unlock();
    MUST(desks.count <= DESKS);
}

static void open_room(void)
{
    struct room_hooks hooks = {clock_ms, on_send, on_host, on_desks};
    MUST(catalog_init(&node.catalog, SLOTS, 1000));
    MUST(room_init(&node.room, &node.catalog, hooks, (struct address){0, 7380}, OWN_BOOT));
    room_connect(&node.room);
}

static void close_room(void)
{
    void *tables[] = {node.room.rosters,    node.room.peers,           node.room.known,
                      node.room.listings,   node.room.listing_buckets, node.catalog.entries,
                      node.catalog.buckets, node.catalog.grades};
    for (int i = 0; i < COUNT(tables); i++)
        free(tables[i]);
    for (int storage = 0; storage < STORAGES; storage++)
        free(node.catalog.heaps[storage].items);
    for (int i = 0; i < node.room.notice_count; i++)
        text_free(&node.room.notices[i].text);
}

static void check_tables(const struct room *room)
{
    const struct catalog *catalog = room->catalog;
    i64 size = 0, live = 0, evictable = 0;
    MUST(room->peer_top <= room->peer_slots && room->known[0].boot == OWN_BOOT);
    MUST(room->peers[0].state == PEER_ONLINE && !room->known[0].peer);
    for (int i = 1; i < room->peer_top; i++)
        MUST(!room->peers[i].state || room->known[room->peers[i].known].peer == i);
    for (int i = 1; i < room->known_count; i++)
        MUST(!room->known[i].peer || room->peers[room->known[i].peer].known == i);
    for (u32 i = 1; i <= room->listing_top; i++)
        for (int j = 0; j < LISTING_HOLDERS; j++)
            MUST(room->listings[i].holders[j] <= room->known_count);
    for (u32 i = 1; i <= catalog->top; i++) {
        const struct entry *entry = &catalog->entries[i];
        MUST(!entry->heap_at || catalog->heaps[catalog_storage(entry)].items[entry->heap_at] == i);
        size += entry->size;
        live += entry->flags & ENTRY_LIVE ? 1 : 0;
        evictable += entry->heap_at != 0;
    }
    for (int storage = 0; storage < STORAGES; storage++)
        evictable -= catalog->heaps[storage].count;
    MUST(size == catalog->size && live == catalog->count && !evictable);
}

/* sender:1 type:1 ttl:1 size:1 body. The bits of `sender` are: boot 3, address 3, to no boot of
 * ours 1, padded to the largest size 1. A forgery before it and a replay after it do nothing. */
static void take_datagram(struct room *room, struct span *input)
{
    u64 sender = take_number(input, 1), kind = take_number(input, 2);
    struct span body = take(input, take_number(input, 1));
    struct address from = {LAB + (sender >> 3 & 7), 7380};
    size_t n = sender & 128 ? MESSAGE_MAX : MESSAGE_HEADER + body.n + SEAL_TAG;
    u8 *datagram = calloc(1, n);
    struct wire wire = wire_over(datagram, n);
    wire_put_bytes(&wire, "p2c\1", 4);
    wire_put(&wire, 2, kind);
    wire_put(&wire, 8, OWN_BOOT + (sender & 7));
    wire_put(&wire, 8, sender & 64 ? 0 : OWN_BOOT);
    wire_put(&wire, 8, room->clock + 1);
    wire_put_bytes(&wire, body.p, body.n);
    int sent = datagrams_sent, known = room->known_count;
    if (input->n % 8 == 0)
        room_receive(room, from, datagram, n);
    MUST(datagrams_sent == sent && room->known_count == known);
    seal_under_lab("message", datagram, n - SEAL_TAG, datagram + n - SEAL_TAG, SEAL_TAG);
    room_receive(room, from, datagram, n);
    sent = datagrams_sent;
    if (input->n % 8 == 1)
        room_receive(room, from, datagram, n);
    MUST(datagrams_sent == sent);
    free(datagram);
}

static void add_entry(struct room *room, const struct id *id, u8 traits)
{
    struct entry *entry = catalog_find_variant(room->catalog, id, traits & 1);
    if (entry || !(entry = catalog_add(room->catalog, id, traits & 1, traits >> 1 & ENTRY_STORAGE,
                                       peers_now_s(room))))
        return;
    entry->serial = (u32)seal_random_number();
    entry->last_segment = traits >> 6;
    catalog_grow(room->catalog, entry, traits);
    catalog_mark(room->catalog, entry, ENTRY_BUSY, traits & 8 ? ENTRY_PINNED : 0);
    directory_announce(room, id, entry->variant);
    hosting_on_download(room, entry);
}

static void take_event(struct room *room, struct query *query, char event, u8 argument)
{
    struct id id = {{argument % 16}};
    struct entry dead;
    if (event == 't') {
        virtual_ms += (i64)argument * argument * argument;
        room_tick(room);
    } else if (event == 'a') {
        add_entry(room, &id, argument);
    } else if (event == 'e') {
        hosting_evict(room);
    } else if (event == 'p') {
        purge_start(room, argument ? &id : NULL);
    } else if (event == 'q' && !query->unanswered && !query_advance(room, query)) {
        query_begin(query, &id, argument >> 4 & 1, argument >> 5 & 1, argument >> 6 & 1);
    } else if (event == 'h' && room->tasks[argument % ROOM_TASKS].state == HOSTING_BUSY) {
        hosting_finish(room, &room->tasks[argument % ROOM_TASKS], argument < 128);
    } else if (event == 'c') {
        (room->connected ? room_disconnect : room_connect)(room);
    }
    while (catalog_take_dead(room->catalog, &dead))
        ;
}

static void fuzz_message(struct span input)
{
    struct query query = {0};
    u64 options = take_number(&input, 1);
    set(SETTING_AFFINITY_GROUPS, 1 + (options & 3));
    set(SETTING_MAX_NEIGHBOURS, options & 4 ? 2 : 16);
    set(SETTING_SHARING, options & 8 ? SHARE_HOME : SHARE_HYBRID);
    open_room();
    node.room.peers[0].card.group = options >> 4 & 1;
    while (input.n) {
        char event = (char)take_number(&input, 1);
        if (event == 'd')
            take_datagram(&node.room, &input);
        else
            take_event(&node.room, &query, event, (u8)take_number(&input, 1));
        check_tables(&node.room);
        MUST(query.count <= QUERY_HOLDERS && query.unanswered >= 0);
    }
    close_room();
}

/* ---- board: notices, in the order given and in the opposite one ----------------------------- */

enum { NOTICES = 16 };

/* flip:1 version:1 size:1 text, sealed as a peer would. With a bit flipped behind the version it
 * must do nothing. With a flip of 255, the text is the message's body as it is. */
static void take_notice(struct room *room, struct span *input)
{
    u64 flip = take_number(input, 1), digest = room->peers[0].card.board;
    struct notice notice = {(i64)take_number(input, 1) % 128, {0}};
    u8 body[MESSAGE_MAX];
    struct wire wire = wire_over(body, sizeof body);
    text_set(&notice.text, take(input, take_number(input, 1)));
    if (flip == 255)
        wire_put_bytes(&wire, text_string(&notice.text), notice.text.n);
    else
        board_put(&wire, &notice);
    bool forged = flip == 255 || (flip && flip < wire.at);
    if (forged && flip < wire.at)
        body[flip] ^= 1;
    wire = wire_over(body, wire.at);
    board_take(room, &wire);
    const struct notice *kept = board_find(room, board_name(text_span(&notice.text)));
    if (forged)
        MUST(room->peers[0].card.board == digest);
    else if (notice.text.n)
        MUST(kept ? kept->version >= notice.version : room->notice_count == ROOM_NOTICES);
    text_free(&notice.text);
}

static void check_board(struct room *room)
{
    MUST(room->notice_count <= ROOM_NOTICES);
    for (int i = 1; i < room->notice_count; i++)
        MUST(board_compare(&room->notices[i - 1], &room->notices[i]) <= 0);
    for (const struct notice *set = NULL; (set = board_next(room, BOARD_SETS, set));) {
        MUST(board_find(room, board_name(text_span(&set->text))) == set);
        MUST(lies_in(set_of(text_span(&set->text), set->version).url, text_span(&set->text)));
    }
}

/* Unless it is full, a board ends the same in either order. If the first byte is 255, it starts
 * with withdrawals in all places but one. */
static void fuzz_board(struct span input)
{
    int withdrawals = take_number(&input, 1) == 255 ? ROOM_NOTICES - 1 : 0, count = 0;
    struct span starts[NOTICES];
    u64 digests[2];
    for (int round = 0; round < 2; round++) {
        open_room();
        for (int i = 0; i < withdrawals; i++) {
            node.room.notices[node.room.notice_count++].version = i;
            text_format(&node.room.notices[i].text, "%03d\n", i);
        }
        for (; !round && input.n && count < NOTICES; take_notice(&node.room, &input))
            starts[count++] = input;
        while (round && count)
            take_notice(&node.room, &starts[--count]);
        check_board(&node.room);
        digests[round] = node.room.peers[0].card.board;
        bool full = node.room.notice_count == ROOM_NOTICES;
        close_room();
        if (full)
            return;
    }
    MUST(digests[0] == digests[1]);
}

/* ---- store: a copy, and what happens to its file while the node is off ---------------------- */

static const char COPY_URL[] = "http://origin/file";
static const char COPY_HEAD[] = "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nCache-Control: max-age=9\r\n";
static u8 copy_body[BLOCK + 100];

/* Stores a copy, and returns its entry. The bits of `traits` are: sealed, of two blocks. */
static struct entry *open_store(u64 traits)
{
    struct id id = seal_object_id(span_of(COPY_URL));
    struct stored_head stored = {.url = span_of(COPY_URL), .head = span_of(COPY_HEAD)};
    struct metadata meta = {.edition = 1, .validator = 2, .born_ms = START_MS};
    struct writer writer = {.file = -1};
    u8 block[BLOCK];
    meta.length = traits & 2 ? BLOCK + 100 : 100;
    meta.checked_ms = START_MS;
    set(SETTING_ENCRYPT_CACHE, traits & 1);
    open_room();
    node_lock();
    store_measure_locked();
    node_unlock();
    struct object *object = store_create(
        &(struct new_object){id, meta, &stored, .storage = STORAGE_OWN, .asked_ms = START_MS});
    for (i64 at = 0; at < meta.length; at += BLOCK) {
        size_t n = (size_t)MIN(meta.length - at, BLOCK);
        memcpy(block, copy_body + at, n);
        if (object->meta.sealed)
            store_flip(&object->rest_key, at, block, n);
        struct block finished = {at, block, n, store_block_checksum(object, at, block, n)};
        MUST(store_write_block(object, &writer, &finished, (struct range){0, meta.length}));
    }
    store_finish(object, &writer, true, false);
    MUST(object->state == OBJECT_WHOLE && !object->unstored);
    store_close_writer(&writer);
    struct entry *entry = object->entry;
    store_release(object);
    return entry;
}

static void close_store(void)
{
    check_tables(&node.room);
    node_lock();
    catalog_purge(&node.catalog, NULL, peers_now_s(&node.room));
    store_reap_locked();
    node_unlock();
    MUST(!node.catalog.size && !node.catalog.count && !store.idle_bytes); /* nothing is held */
    close_room();
}

/* Gives the record whatever checksum it needs, as no accident would. */
static void forge_record(const struct entry *entry, struct text *file)
{
    struct wire wire = wire_over(file->p, file->n);
    wire_take(&wire, SEGMENT_SUMS);
    struct wire checksum = wire;
    u8 *record = wire_take(&wire, 8);
    size_t size = wire_get(&wire, 4);
    if (size > 8 && size <= wire_left(&checksum))
        wire_put(&checksum, 8, store_record_checksum(entry, record, size));
}

/* Returns whether all of the copy could be read. */
static bool read_copy(struct object *object, bool trusted)
{
    static u8 buffer[2 * BLOCK];
    struct reader reader;
    struct span data;
    enum reading result;
    MUST(!trusted || span_equal(object->stored.head, span_of(COPY_HEAD)));
    node_lock();
    download_attach_locked(&reader, object, (struct range){0, ENDLESS}, ENDLESS, NULL);
    node_unlock();
    while ((result = download_read(&reader, buffer, sizeof buffer, &data)) == READ_DATA) {
        MUST(data.n && (!trusted || !memcmp(data.p, copy_body + reader.at, data.n)));
        node_lock();
        download_consume_locked(&reader, data.n);
        node_unlock();
    }
    MUST(result == READ_END || !trusted ||
         store_first_gap(object, (struct range){0, object->meta.length}) <= reader.at);
    node_lock();
    download_detach_locked(&reader);
    node_unlock();
    return result == READ_END;
}

static void check_name(struct span name)
{
    struct entry entry = {0};
    char path[OS_PATH];
    i64 segment;
    if (store_parse_name(name, &entry, &segment)) /* it would be counted, and deleted one day */
        MUST(span_equal(span_after_last(span_of(store_path(path, &entry, segment)), '/'), name));
}

static void check_counters(struct span content)
{
    char path[OS_PATH];
    write_file(path_join(path, store.folder, "p2pcache.counters"), content);
    memset(counters.values, 0, sizeof counters.values);
    ledger_restore();
    MUST(clock_ms() >= 365 * DAY && clock_ms() < ENDLESS);
    for (int i = 0; i < COUNTERS; i++)
        MUST(counters.values[i] >= 0 && counters.values[i] < ENDLESS);
}

/* traits:1, then damage. Further bits of `traits` are: the record is forged; the rest is a file's
 * name; the rest is the file of counters. */
static void fuzz_store(struct span input)
{
    u64 traits = take_number(&input, 1);
    if (traits & 24)
        return (traits & 8 ? check_name : check_counters)(input);
    struct entry *entry = open_store(traits), name;
    struct request request = {.id = entry->id};
    struct text file = {0};
    char path[OS_PATH];
    bool intact = !input.n;
    u32 variant;
    node_lock();
    store_close_idle_locked(store.oldest_idle);
    node_unlock();
    catalog_kill(&node.catalog, entry);
    MUST(catalog_take_dead(&node.catalog, &name) && text_load(&file, store_path(path, &name, 0)));
    damage(&file, input);
    if (traits & 4)
        forge_record(&name, &file);
    write_file(path, text_span(&file));
    store.shards[store_shard(&name.id)].listed = false;
    store_scan_shard(store_shard(&name.id));
    text_add(&request.name, COPY_URL);
    struct object *object = store_match(&request, &variant);
    MUST((object && read_copy(object, !(traits & 4))) || !intact);
    store_release(object);
    close_store();
    MUST(!os_exists(path));
    rules_free_request(&request);
    text_free(&file);
}

/* ---- frame: both ends of a link ------------------------------------------------------------- */

/* type:1 flags:1 size:1 payload, sealed as a peer would. Type 255 is bytes as they are. */
static void take_frame(struct link *link, struct span *input)
{
    u64 type = take_number(input, 1), flags = take_number(input, 1);
    struct span payload = take(input, take_number(input, 1));
    struct text out = {0};
    struct wire wire = link_begin_frame(&out, payload.n);
    wire_put_bytes(&wire, payload.p, payload.n);
    if (type == 255) {
        text_set(&out, payload);
    } else {
        if (type == MESSAGE_GET_FILE && flags & 128 && payload.n >= SEAL_ID)
            memcpy(wire.p + LINK_HEADER, &node.catalog.entries[1].id, SEAL_ID);
        link_end_frame(link, &out, &wire, (enum message_type)(type % MESSAGE_TYPES), (int)flags);
    }
    send_all(link->channel.conn.sock, text_span(&out));
    text_free(&out);
}

/* The next frame, which must have arrived if it ever will. */
static bool receive_frame(struct asker *asker, u8 *data, size_t capacity)
{
    struct wait wait = {0};
    int result = link_receive(asker, data, capacity, &wait);
    MUST(result != IO_AGAIN);
    return result > 0;
}

/* Whatever was asked, the answer is well formed, and its bytes are the copy's. */
static void check_answer(struct asker *asker, const struct get_file *get)
{
    static u8 data[BLOCK];
    struct key key = seal_object_key(span_of(COPY_URL));
    const struct get_reply *reply = &asker->reply;
    const struct frame *frame = &asker->frame;
    asker->reply = (struct get_reply){0};
    MUST(receive_frame(asker, NULL, 0) && link_parse_reply(asker));
    MUST(!reply->found || id_equal(&get->id, &node.catalog.entries[1].id));
    MUST(!reply->found || reply->meta.sealed || !get->sealed_copy);
    struct key rest_key = store_rest_key(&key, reply->meta.salt);
    link_choose_data_key(&asker->link, reply->meta.sealed ? NULL : &key);
    if (!reply->found || !(frame->flags & FRAME_BODY_FOLLOWS))
        return;
    i64 at = get->meta.edition ? get->range.from : 0;
    for (;; at += (i64)frame->size) {
        MUST(receive_frame(asker, data, sizeof data));
        if (frame->type != MESSAGE_DATA)
            break;
        if (reply->meta.sealed)
            store_flip(&rest_key, at, data, frame->size);
        MUST(!memcmp(data, copy_body + at, frame->size));
    }
    MUST(frame->type == MESSAGE_END &&
         at >= MIN(get->meta.edition ? get->range.to : BLOCK, reply->meta.length));
}

static void serve_frames(struct asker *asker, int sock, struct span input)
{
    struct session session = {link_accept(sock, (struct address){0, 0}), .state = SESSION_OPENING};
    struct conn *conn = &asker->link.channel.conn;
    u8 opening[LINK_OPENING] = {'p', '2', 'c', WIRE_VERSION}, answer[LINK_NONCE];
    link_sign_opening(opening, opening + LINK_OPENING - SEAL_TAG);
    u64 flip = take_number(&input, 1);
    if (flip < LINK_OPENING)
        opening[flip] ^= 1;
    send_all(conn->sock, (struct span){(char *)opening, sizeof opening});
    bool alive = transfer_serve(&session, true);
    MUST(alive ? flip >= LINK_OPENING && conn_read(conn, answer, LINK_NONCE) == LINK_NONCE
               : flip < LINK_OPENING && conn_is_quiet(conn->sock));
    if (alive)
        link_agree(&asker->link, opening, answer);
    while (alive && input.n) {
        u64 received = session.link.channel.received;
        take_frame(&asker->link, &input);
        do
            alive = transfer_serve(&session, true);
        while (alive && session.ready);
        if (alive && session.link.channel.received > received)
            check_answer(asker, &session.get);
        MUST(!conn->in.n && conn_is_quiet(conn->sock));
    }
    transfer_dismiss(&session);
}

/* Reads frames as an asker does, and makes an object of each GET_OK, as a host does. */
static void receive_frames(struct asker *asker, int sock, struct span input)
{
    struct link server = link_accept(sock, (struct address){0, 0});
    const struct get_reply *reply = &asker->reply;
    const struct frame *frame = &asker->frame;
    u8 data[100];
    for (int i = 0; i < 64 && input.n; i++)
        take_frame(&server, &input);
    conn_close(&server.channel.conn);
    while (receive_frame(asker, data, sizeof data)) {
        struct text plain = {0};
        struct stored_head stored;
        struct head head;
        MUST(asker->link.channel.received <= 64);
        MUST(frame->type != MESSAGE_DATA || frame->size <= sizeof data);
        if (frame->type == MESSAGE_DATA || !link_parse_reply(asker) || !reply->found)
            continue;
        MUST(reply->meta.born_ms <= reply->meta.checked_ms && reply->meta.checked_ms <= clock_ms());
        MUST(lies_in(reply->sealed_head, text_span(&asker->payload)) && reply->pass_ms >= 0);
        MUST(!store_unseal_head(&plain, reply->sealed_head, &asker->link.channel.key));
        text_set(&plain, reply->sealed_head); /* as if it had been sealed well */
        bool readable = store_read_head(&plain, &stored, &head);
        struct new_object new = {.meta = reply->meta,
                                 .stored = readable ? &stored : NULL,
                                 .sealed_head = reply->sealed_head,
                                 .storage = STORAGE_OUTER,
                                 .asked_ms = reply->meta.checked_ms};
        if (readable || reply->meta.sealed)
            store_release(store_create(&new));
        text_free(&plain);
    }
}

static void fuzz_frame(struct span input)
{
    u64 traits = take_number(&input, 1);
    int pair[2];
    MUST(os_socket_pair(pair));
    struct asker asker = {.link.channel.conn = conn_over(pair[0])};
    open_store(traits);
    (traits & 4 ? receive_frames : serve_frames)(&asker, pair[1], input);
    conn_close(&asker.link.channel.conn);
    text_free(&asker.payload);
    close_store();
}

/* ---- pack: what export writes, and what happens to it on the stick -------------------------- */

/* Whatever a set's list has in a line, that names a file inside the folder. */
static void check_list(struct span list)
{
    for (int i = 0; i < 4 && list.n; i++) {
        struct pack pack = pack_for(span_cut(&list, '\n'), "");
        MUST(strspn(pack.stem + strlen("./"), "0123456789abcdef/") == strlen(pack.stem) - 3);
    }
}

/* version:1 frames:1, as many of (size:1 bytes), then damage. The first frame is a file's hash and
 * length, or in version 1 its heads, or a set's notice. Whatever is read is what was written, in
 * its order. */
static void fuzz_pack(struct span input)
{
    struct pack pack = {.stem = "packed", .file = -1};
    struct text file = {0};
    struct span frames[4];
    int version = 1 + (int)(take_number(&input, 1) % PACK_VERSION);
    int count = 1 + (int)(take_number(&input, 1) % COUNT(frames)), read = 0;
    i64 body_bytes = 0;
    for (int i = 0; i < count; i++) {
        if (!(frames[i] = take(&input, take_number(&input, 1))).n)
            frames[i] = span_of("\n");
        MUST(pack_write(&pack, frames[i], i > 0));
    }
    pack_close(&pack);
    MUST(text_load(&file, "packed"));
    file.p[strlen(PACK_MAGIC)] = (char)version;
    damage(&file, input);
    write_file("packed", text_span(&file));
    for (; pack_read(&pack, read > 0); read++) {
        MUST(read < count && span_equal(text_span(&pack.frame), frames[read]));
        body_bytes = pack.body_at;
    }
    MUST(read == count || input.n);
    i64 length = pack_begin(&pack, version);
    u8 digest[SHA256_SIZE];
    if (length >= 0) {
        MUST(span_equal(text_span(&pack.frame), frames[0]) && !pack.body_at);
        bool whole = pack_read_body(&pack, length, digest, NULL);
        MUST(whole ? length <= body_bytes : length != body_bytes);
    }
    packs.folder = ".";
    check_list(span_from(frames[0], span_find(frames[0], "\n\n") + 2));
    pack_close(&pack);
    text_free(&file);
}

/* ---- inflate: piece:1, and a gzip file. test_inflate.py compares with zlib ------------------- */

struct inflated {
    enum inflate_state state;
    u64 length;
    u32 crc;
};

static struct inflated inflate_in_pieces(struct span input, size_t piece, size_t size)
{
    struct inflate *z = calloc(1, sizeof *z);
    struct inflated result = {0};
    u8 *buffer = malloc(size);
    while (input.n)
        for (struct span in = take(&input, piece), out; (out = inflate_feed(z, in, buffer, size)).n;
             in.n = 0) {
            result.length += out.n;
            result.crc = inflate_crc(result.crc, out);
        }

    result.state = z->state;
    inflate_free(z);
    free(buffer);
    return result;
}

/* The result is the same however the file arrives, and no larger than DEFLATE can make it. */
static void fuzz_inflate(struct span input)
{
    size_t piece = 1 + take_number(&input, 1);
    struct inflated at_once = inflate_in_pieces(input, input.n, BLOCK);
    struct inflated in_pieces = inflate_in_pieces(input, piece + input.n / 64, KIB);
    MUST(at_once.state == in_pieces.state && at_once.length == in_pieces.length);
    MUST(at_once.crc == in_pieces.crc && at_once.length <= 1032 * input.n);
    MUST(at_once.state != INFLATE_ENDED || (input.n >= 20 && span_starts(input, "\x1f\x8b\x08")));
}

/* ---- manifest: rows ------------------------------------------------------------------------- */

/* A row that is read can be written and read again, and gives one head whatever its text. */
static void check_row(const struct row *row)
{
    struct text *line = text_new();
    struct row again;
    MUST(row->depth >= 0 && row->length >= 0 && row->length <= STORE_LARGEST);
    manifest_add_row(line, row);
    MUST(strcspn(line->p, "\r\n") == line->n - 1);
    MUST(manifest_parse_row((struct span){line->p, line->n - 1}, &again));
    MUST(again.kind == row->kind && again.role == row->role && again.depth == row->depth);
    MUST(again.length == row->length && span_equal(again.url, row->url) &&
         span_equal(again.text, row->text));
    MUST(row->kind != ROW_FILE || !memcmp(again.digest, row->digest, SHA256_SIZE));

    struct head head = manifest_head(row);
    MUST(head.status >= 200 && head.status <= 999 && lies_in(head.fields, head.target));
    again.text = manifest_describe(&head, row->depth % 2);
    head = manifest_head(&again);
    MUST(!http_head_length(head.target, 0) && !http_has(&head, "Set-Cookie"));
    MUST(!http_has(&head, "Content-Length") && !http_has(&head, "Transfer-Encoding"));
}

static void fuzz_manifest(struct span input)
{
    while (input.n) {
        struct span line = span_cut(&input, '\n');
        struct row row;
        if (manifest_parse_row(line, &row)) {
            MUST(lies_in(row.url, line) && lies_in(row.text, line));
            check_row(&row);
        }
    }
}

/* ---- libFuzzer's entry points --------------------------------------------------------------- */

static void (*target)(struct span input);

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    static const char names[] = "head repair chunks date range parts url markup robots rewrite "
                                "settings message board store frame pack inflate manifest";
    static void (*const targets[])(struct span) = {
        fuzz_head,  fuzz_repair, fuzz_chunks, fuzz_date,    fuzz_range,    fuzz_parts,
        fuzz_url,   fuzz_markup, fuzz_robots, fuzz_rewrite, fuzz_settings, fuzz_message,
        fuzz_board, fuzz_store,  fuzz_frame,  fuzz_pack,    fuzz_inflate,  fuzz_manifest};
    int index = getenv("FUZZ_TARGET") ? span_index(span_of(getenv("FUZZ_TARGET")), names) : -1;
    struct text why = {0};
    if (index < 0) {
        fprintf(stderr, "Set FUZZ_TARGET to one of: %s\n", names);
        exit(2);
    }
    target = targets[index];
    os_init(argc, argv);
    os_lock_init(&counters.lock);
    os_lock_init(&seal.lock);
    os_lock_init(&node.lock);
    os_event_init(&node.chores);
    settings_init();
    sha1_hmac_init(&seal.lab, "lab", 3);
    for (size_t i = 0; i < sizeof copy_body; i++)
        copy_body[i] = (u8)wire_mix(i);
    if (target == fuzz_store || target == fuzz_frame) {
        set(SETTING_MIN_FREE_DISK, 0);
        MUST(store_claim("store", &why) && store.usable);
    }
    return 0;
}

int LLVMFuzzerTestOneInput(const u8 *data, size_t size)
{
    virtual_ms = START_MS;
    clock_offset_ms = 0;
    seal.random_blocks = 0;
    target((struct span){(const char *)data, size});
    text_free_since(NULL);
    return 0;
}
