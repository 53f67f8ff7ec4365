/*
 * Reads `Name = value` text the way people save it: from Notepad, from vi, or pasted out of a word
 * processor. It does no I/O and no allocation, and gives no name a meaning.
 *
 *     error = ini_decode(bytes, len, text, sizeof text, &number);
 *     for (cursor = text; !error && (line = ini_line(&cursor)) != NULL;) {
 *         number++;
 *         error = ini_pair(line, &name, &value);
 *         if (!error && name)
 *             error = use(name, value);
 *     }
 *
 * Those three and ini_value() are the interface. An error is a static string that names the cause
 * and the fix, written to follow "FILE, line N: ". NULL is success.
 */
#ifndef INI_H
#define INI_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* ---- Characters ----------------------------------------------------------------------------- */

enum { INI_CTRL_Z = 0x1a, INI_APOSTROPHE = 0x2019, INI_BOM = 0xfeff, INI_INVALID = 0x110000 };

enum ini_encoding { INI_UTF8, INI_UTF16_LE, INI_UTF16_BE, INI_UTF32 };

struct ini_reader {
    const uint8_t *at, *end;
    enum ini_encoding encoding;
};

/* Includes what nobody can see: no-break and zero-width spaces, direction marks, a stray BOM. */
static inline bool ini_is_blank(uint32_t c)
{
    return c == ' ' || (c >= '\t' && c <= '\r') || c == 0xa0 || (c >= 0x2000 && c <= 0x200f) ||
           (c >= 0x202a && c <= 0x202f) || c == 0x2060 || c == 0x3000 || c == INI_BOM;
}

static inline bool ini_is_comment_mark(uint32_t c)
{
    return c == '#' || c == ';';
}

/*
 * The plain quote that c stands for, or 0. Languages disagree on which typographic quote opens and
 * which closes, so any two of a kind make a pair.
 */
static inline char ini_quote_kind(uint32_t c)
{
    if (c == '"' || (c >= 0x201c && c <= 0x201f) || c == 0xab || c == 0xbb)
        return '"';
    if (c == '\'' || (c >= 0x2018 && c <= 0x201b) || c == 0x2039 || c == 0x203a)
        return '\'';
    return 0;
}

static inline uint32_t ini_read_utf8(struct ini_reader *in)
{
    static const uint32_t smallest[] = {0, 0x80, 0x800, 0x10000};
    uint32_t c = *in->at++;
    int more = c >= 0xf0 ? 3 : c >= 0xe0 ? 2 : 1;

    if (c < 0x80)
        return c;
    if (c < 0xc0 || c > 0xf4)
        return INI_INVALID;
    c &= 0x3fu >> more;
    for (int i = 0; i < more; i++) {
        if (in->at == in->end || (*in->at & 0xc0) != 0x80)
            return INI_INVALID;
        c = c << 6 | (*in->at++ & 0x3fu);
    }
    return c < smallest[more] || c > 0x10ffff || (c >= 0xd800 && c <= 0xdfff) ? INI_INVALID : c;
}

static inline uint32_t ini_read_unit16(struct ini_reader *in)
{
    const uint8_t *p = in->at;

    if (in->end - p < 2) {
        in->at = in->end;
        return p < in->end && *p == INI_CTRL_Z ? INI_CTRL_Z : INI_INVALID;
    }
    in->at += 2;
    return in->encoding == INI_UTF16_LE ? (uint32_t)p[1] << 8 | p[0] : (uint32_t)p[0] << 8 | p[1];
}

static inline uint32_t ini_read_utf16(struct ini_reader *in)
{
    uint32_t high = ini_read_unit16(in);
    struct ini_reader ahead = *in;
    uint32_t low = ini_read_unit16(&ahead);

    if (high < 0xd800 || high > 0xdfff)
        return high;
    if (high > 0xdbff || low < 0xdc00 || low > 0xdfff)
        return INI_INVALID;
    *in = ahead;
    return 0x10000 + ((high - 0xd800) << 10) + (low - 0xdc00);
}

/* The next character, or INI_INVALID. It always advances, so the reader must not be at its end. */
static inline uint32_t ini_read(struct ini_reader *in)
{
    return in->encoding == INI_UTF8 ? ini_read_utf8(in) : ini_read_utf16(in);
}

/* The same, with CRLF and a lone CR read as LF. */
static inline uint32_t ini_read_text(struct ini_reader *in)
{
    uint32_t c = ini_read(in);
    struct ini_reader ahead = *in;

    if (c == '\r' && ahead.at < ahead.end && ini_read(&ahead) == '\n')
        *in = ahead;
    return c == '\r' ? '\n' : c;
}

/* Appends c as UTF-8, if that leaves room for a NUL. */
static inline bool ini_write(char *out, size_t cap, size_t *used, uint32_t c)
{
    static const uint8_t lead[] = {0x00, 0xc0, 0xe0, 0xf0};
    size_t more = c >= 0x10000 ? 3 : c >= 0x800 ? 2 : c >= 0x80 ? 1 : 0;

    if (cap - *used < more + 2)
        return false;
    out[(*used)++] = (char)(lead[more] | c >> 6 * more);
    while (more-- > 0)
        out[(*used)++] = (char)(0x80 | (c >> 6 * more & 0x3f));
    out[*used] = '\0';
    return true;
}

/* ---- From saved bytes to UTF-8 -------------------------------------------------------------- */

/*
 * Without a BOM, UTF-16 shows in its ASCII characters: each has a zero byte, always on the same
 * side. One in four is enough for text in any script, and too many for a stray NUL in UTF-8.
 */
static inline enum ini_encoding ini_detect(const uint8_t *p, size_t len)
{
    size_t zeros[2] = {0, 0}, units = len / 2;

    if (len >= 4 && ((!p[0] && !p[1] && (p[2] || p[3])) || (p[0] && !p[2] && !p[3])))
        return INI_UTF32;
    if (len >= 2 && p[0] == 0xff && p[1] == 0xfe)
        return INI_UTF16_LE;
    if (len >= 2 && p[0] == 0xfe && p[1] == 0xff)
        return INI_UTF16_BE;
    for (size_t i = 0; i < 2 * units; i++)
        zeros[i % 2] += p[i] == 0;
    if (zeros[1] > zeros[0] && zeros[1] > units / 4)
        return INI_UTF16_LE;
    if (zeros[0] > zeros[1] && zeros[0] > units / 4)
        return INI_UTF16_BE;
    return INI_UTF8;
}

/*
 * Turns saved text into NUL-terminated UTF-8 with LF line ends. A cap of 2 * len + 1 is always
 * enough. *line becomes the line of the error, counted from 1, or 0 on success.
 *
 * An old code page cannot be identified, so its letters are refused rather than guessed, except in
 * a line that is only a comment, where they become '?'.
 */
static inline const char *ini_decode(const void *in, size_t len, char *out, size_t cap, int *line)
{
    static const char too_long[] = "the file is too long; remove what it does not need";
    const uint8_t *bytes = len > 0 ? (const uint8_t *)in : (const uint8_t *)"";
    struct ini_reader reader = {bytes, bytes + len, ini_detect(bytes, len)};
    uint32_t first = 0; /* the first visible character of this line */
    size_t used = 0;

    *line = 1;
    if (cap == 0)
        return too_long;
    out[0] = '\0';
    if (reader.encoding == INI_UTF32)
        return "the file is saved as UTF-32, or is not text; save it as UTF-8";

    while (reader.at < reader.end) {
        uint32_t c = ini_read_text(&reader);

        if ((c == INI_BOM && used == 0) || (c == INI_CTRL_Z && reader.at == reader.end))
            continue;
        if (c == 0)
            return "a NUL byte shows that this is not plain text; save the file as UTF-8 text";
        if (c == INI_INVALID && reader.encoding != INI_UTF8)
            return "the UTF-16 text is damaged here; retype the line and save the file as UTF-8";
        if (c == INI_INVALID && !ini_is_comment_mark(first))
            return "a letter is in an old encoding (\"ANSI\" in Notepad); save the file as UTF-8";
        if (c == 0xa0 || c == 0x202f) /* no-break spaces, from a web page or a word processor */
            c = ' ';
        if (!ini_write(out, cap, &used, c == INI_INVALID ? '?' : c))
            return too_long;
        if (c == '\n') {
            ++*line;
            first = 0;
        } else if (first == 0 && !ini_is_blank(c)) {
            first = c;
        }
    }
    *line = 0;
    return NULL;
}

/* ---- Lines, values and pairs, cut in place -------------------------------------------------- */

/* The character at *text, which moves past it. A NUL stops any sequence, so no end is needed. */
static inline uint32_t ini_next(char **text)
{
    const uint8_t *start = (const uint8_t *)*text;
    struct ini_reader reader = {start, NULL, INI_UTF8};
    uint32_t c = ini_read_utf8(&reader);

    *text += reader.at - start;
    return c;
}

static inline char *ini_skip_blanks(char *text)
{
    for (char *next = text; ini_is_blank(ini_next(&next));)
        text = next;
    return text;
}

static inline char *ini_trim(char *text)
{
    char *start = ini_skip_blanks(text), *end = start;

    for (char *at = start; *at;) {
        if (!ini_is_blank(ini_next(&at)))
            end = at;
    }
    *end = '\0';
    return start;
}

static inline bool ini_is_empty_or_comment(char *text)
{
    text = ini_skip_blanks(text);
    return *text == '\0' || ini_is_comment_mark((uint8_t)*text);
}

/* Where a comment starts, or else the end. A mark inside a word, as in "C#" or a URL, is text. */
static inline char *ini_find_comment(char *text)
{
    bool after_blank = true;

    while (*text && !(after_blank && ini_is_comment_mark((uint8_t)*text)))
        after_blank = ini_is_blank(ini_next(&text));
    return text;
}

/* Ends text at its closing quote. A typographic apostrophe with more text after it is not one. */
static inline const char *ini_cut_at_closing_quote(char *text, char kind)
{
    const char *error = "a quote is opened and never closed; add the closing quote";

    while (*text) {
        char *start = text;
        uint32_t c = ini_next(&text);

        if (ini_quote_kind(c) != kind)
            continue;
        if (ini_is_empty_or_comment(text) && !ini_is_comment_mark((uint8_t)*text)) {
            *start = '\0';
            return NULL;
        }
        error = "there is text after the closing quote; put the whole value inside the quotes";
        if (c != INI_APOSTROPHE)
            break;
    }
    return error;
}

/* Cuts the next line and trims it. Blank lines are returned too, for counting; NULL at the end. */
static inline char *ini_line(char **cursor)
{
    char *line = *cursor, *end = line + strcspn(line, "\n");

    if (*line == '\0')
        return NULL;
    *cursor = *end ? end + 1 : end;
    *end = '\0';
    return ini_trim(line);
}

/*
 * Strips the blanks, the quotes and the trailing comment from a value. Quotes count only around the
 * whole value, and keep everything between them. A backslash is an ordinary character.
 */
static inline const char *ini_value(char *text, char **value)
{
    char *start = ini_skip_blanks(text), *inside = start;
    char kind = ini_quote_kind(ini_next(&inside));

    if (kind) {
        *value = inside;
        return ini_cut_at_closing_quote(inside, kind);
    }
    *ini_find_comment(start) = '\0';
    *value = ini_trim(start);
    return NULL;
}

/*
 * Splits `Name = value`. *name is NULL for a blank line, a comment or a [section] heading. When
 * only the value is wrong, *name is set, so that the caller's message can include it.
 */
static inline const char *ini_pair(char *line, char **name, char **value)
{
    char *start = ini_skip_blanks(line);
    char *equals = strchr(start, '='), *bracket = strchr(start, ']');

    *name = *value = NULL;
    if (ini_is_empty_or_comment(start))
        return NULL;
    if (*start == '[' && bracket && ini_is_empty_or_comment(bracket + 1))
        return NULL;
    if (!equals || equals > ini_find_comment(start))
        return "there is no = sign; write Name = value, or start a comment with #";
    if (equals == start)
        return "there is no name before the = sign; write Name = value";
    *equals = '\0';
    *name = ini_trim(start);
    return ini_value(equals + 1, value);
}

#endif
