/* The references in HTML, CSS and scripts: which are found, and that pieces make no difference. */
#define main __attribute__((unused)) static p2pcache_main /* so that little is compiled */
#include "../../p2pcache.c"
#undef main
#include "check.h"

/* `found` is a word for each reference: a letter for its kind, a colon and its address. */
static const struct example {
    enum language language;
    const char *text, *found;
} EXAMPLES[] = {
    {LANGUAGE_HTML, "<base href=/x/><A HREF = 'a?b&amp;c&#47;'>a</A>", "b:/x/ l:a?b&c/ "},
    {LANGUAGE_HTML, "<img alt='a > b' srcset=\"a,1.png 1x, b.png 2x\" src=c>",
     "p:a,1.png p:b.png p:c "},
    {LANGUAGE_HTML, "<link href=s rel=stylesheet integrity=x><link rel=next href=n>",
     "p:s g:integrity l:n "},
    {LANGUAGE_HTML, "<!-- <a href=no> --><!--><iframe src=f></iframe>", "p:f "},
    {LANGUAGE_HTML, "<textarea><a href=no></textarea> 1 < 2 <form action=s>", "f:s "},
    {LANGUAGE_HTML, "<meta http-equiv=refresh content='0; url=next'>", "p:next "},
    {LANGUAGE_HTML, "<p style='a: url(&quot;b&quot;)' onclick=\"go('/c')\">", "p:b s:/c "},
    {LANGUAGE_HTML, "<img src='data:,a' data-src=late.png data-n=1>", "p:late.png "},
    {LANGUAGE_HTML, "<p data-picture=a.png data-background-iframe=//h/b>", "s:a.png p://h/b "},
    {LANGUAGE_HTML, "<a href=' caf&eacute;\\me\nnu '>", "l:caf\xc3\xa9/menu "},
    {LANGUAGE_HTML, "<script src=a.js>if (a<b) f('<a href=no>', 'c.json')</script>",
     "p:a.js s:c.json "},
    {LANGUAGE_HTML, "<script type=importmap>{\"a\": \"/a.js\"}</script>", "m:/a.js "},
    {LANGUAGE_HTML, "<style>p { a: url(b) } /* </style><a href=c>", "p:b l:c "},
    {LANGUAGE_CSS, "@import 'a'; @import url( \"b\" );", "p:a p:b "},
    {LANGUAGE_CSS, "/* url(no) */ p { a: URL(b\\29 c) }", "p:b)c "},
    {LANGUAGE_CSS, "@namespace url(http://www.w3.org/2000/svg); p { a: image-set('b') }", "s:b "},
    {LANGUAGE_SCRIPT, "import {a} from './a.js'; import('./b.js');", "m:./a.js m:./b.js "},
    {LANGUAGE_SCRIPT, "f(\"https:\\/\\/a\\u002fb\", 'plain words');", "s:https://a/b "},
    {LANGUAGE_SCRIPT, "s.match(/['a]/); f(`/api/${name}`);", "s:/api/ "},
};

struct scan {
    struct markup markup;
    struct text *found;
};

static u64 dice;

static size_t below(size_t limit)
{
    return (size_t)(wire_mix(++dice) % limit);
}

static void note(struct markup *markup, struct reference reference)
{
    text_format(((struct scan *)markup)->found, "%c:%.*s ", "lpbfmrsg"[reference.kind],
                SPAN(markup_address(markup, reference)));
}

/* Feeds a body in pieces of a size, or with 0 of any sizes. Its copy must have every byte. */
static const char *found_in(enum language language, struct span body, size_t piece)
{
    struct scan scan = {{language, .found = note, .out = text_new()}, text_new()};
    for (struct span rest = body; rest.n;) {
        size_t n = piece ? piece : 1 + below((size_t)1 << below(14));
        markup_feed(&scan.markup, (struct span){rest.p, MIN(n, rest.n)});
        rest = span_from(rest, n);
    }
    markup_feed(&scan.markup, span_of(""));

    CHECK(span_equal(text_span(scan.markup.out), body));
    text_free(&scan.markup.pending);
    return text_string(scan.found);
}

TEST(each_example_gives_its_references_in_pieces_of_every_size)
{
    for (const struct example *example = EXAMPLES; example < EXAMPLES + COUNT(EXAMPLES); example++)
        for (size_t piece = strlen(example->text); piece; piece--)
            if (!CHECK_STR(found_in(example->language, span_of(example->text), piece),
                           example->found))
                break;
}

/* Examples in any order, some of them cut, and spread over several times the lookahead. */
static struct span long_body(enum language language, struct text *expected)
{
    struct text *body = text_new();
    while (body->n < 4 * MARKUP_LOOKAHEAD) {
        const struct example *example = &EXAMPLES[below(COUNT(EXAMPLES))];
        size_t n = strlen(example->text);
        if (expected && example->language != language)
            continue;

        text_add_bytes(body, example->text, expected || below(2) ? n : below(n));
        text_format(body, "%*s\n", below(8) ? 0 : (int)below(2000), "");
        if (expected)
            text_add(expected, example->found);
    }
    return text_span(body);
}

TEST(a_long_body_gives_all_of_its_references_however_it_arrives)
{
    for (int round = 0; round < 30; round++, text_free_since(NULL)) {
        enum language language = LANGUAGE_HTML + round % 3;
        struct text *expected = text_new();
        struct span body = long_body(language, expected);
        CHECK_STR(found_in(language, body, body.n), text_string(expected));
        CHECK_STR(found_in(language, body, 0), text_string(expected));
    }
}

TEST(a_broken_body_gives_the_same_in_pieces_as_at_once)
{
    for (int round = 0; round < 90; round++, text_free_since(NULL)) {
        enum language language = LANGUAGE_HTML + round % 3;
        struct span body = long_body(language, NULL);
        CHECK_STR(found_in(language, body, 0), found_in(language, body, body.n));
    }
}

TEST(a_long_script_is_not_kept_in_memory)
{
    struct scan scan = {{LANGUAGE_HTML, .found = note}, text_new()};
    markup_feed(&scan.markup, span_of("<script>"));
    for (int i = 0; i < 100; i++) {
        markup_feed(&scan.markup, text_span(text_of("%1000s", "a = 1;")));
        CHECK(scan.markup.pending.n <= MARKUP_LOOKAHEAD);
    }

    markup_feed(&scan.markup, span_of("</script><img src=a>"));
    CHECK_STR(text_string(scan.found), "p:a ");
    text_free(&scan.markup.pending);
}

TEST(a_tag_that_never_ends_is_taken_for_text)
{
    struct text *body = text_of("<a title='%*s<img src=a>", MARKUP_TAG_MAX + 100000, "");
    CHECK_STR(found_in(LANGUAGE_HTML, text_span(body), 300000), "p:a ");
}
