/* SHA-1, HMAC and PBKDF2 in portable C99. Section numbers are those of FIPS 180-4. */
#include "sha1.h"

#include <string.h>

static inline uint32_t load_be32(const uint8_t *p)
{
    return (uint32_t)p[0] << 24 | (uint32_t)p[1] << 16 | (uint32_t)p[2] << 8 | p[3];
}

static inline void store_be32(uint8_t *p, uint32_t value)
{
    p[0] = (uint8_t)(value >> 24);
    p[1] = (uint8_t)(value >> 16);
    p[2] = (uint8_t)(value >> 8);
    p[3] = (uint8_t)value;
}

static inline uint32_t rotate_left(uint32_t x, int bits)
{
    return x << bits | x >> (32 - bits);
}

/* ---- SHA-1 ---------------------------------------------------------------------------------- */

/* The three ways in which a step mixes its words (4.1.1). */

static inline uint32_t choose(uint32_t x, uint32_t y, uint32_t z)
{
    return z ^ (x & (y ^ z));
}

static inline uint32_t parity(uint32_t x, uint32_t y, uint32_t z)
{
    return x ^ y ^ z;
}

static inline uint32_t majority(uint32_t x, uint32_t y, uint32_t z)
{
    return (x & y) | (z & (x | y));
}

/* Word t of the message schedule, of which w keeps only the latest sixteen (6.1.3). */
static inline uint32_t schedule(uint32_t w[16], int t)
{
    if (t >= 16)
        w[t & 15] =
            rotate_left(w[(t - 3) & 15] ^ w[(t - 8) & 15] ^ w[(t - 14) & 15] ^ w[t & 15], 1);
    return w[t & 15];
}

/*
 * The standard moves the five working words along by one place after each step. Here they stay put
 * and their roles move, coming full circle every five steps. These are macros so that t is always
 * a constant, which folds away the test and the index arithmetic in schedule().
 */
#define STEP(mix, k, t, a, b, c, d, e)                                                             \
    ((e) += rotate_left(a, 5) + mix(b, c, d) + (k) + schedule(w, t), (b) = rotate_left(b, 30))

#define FIVE_STEPS(mix, k, t)                                                                      \
    do {                                                                                           \
        STEP(mix, k, (t) + 0, a, b, c, d, e);                                                      \
        STEP(mix, k, (t) + 1, e, a, b, c, d);                                                      \
        STEP(mix, k, (t) + 2, d, e, a, b, c);                                                      \
        STEP(mix, k, (t) + 3, c, d, e, a, b);                                                      \
        STEP(mix, k, (t) + 4, b, c, d, e, a);                                                      \
    } while (0)

#define TWENTY_STEPS(mix, k, t)                                                                    \
    do {                                                                                           \
        FIVE_STEPS(mix, k, (t) + 0);                                                               \
        FIVE_STEPS(mix, k, (t) + 5);                                                               \
        FIVE_STEPS(mix, k, (t) + 10);                                                              \
        FIVE_STEPS(mix, k, (t) + 15);                                                              \
    } while (0)

static void compress(uint32_t state[5], const uint8_t block[SHA1_BLOCK_SIZE])
{
    uint32_t a = state[0], b = state[1], c = state[2], d = state[3], e = state[4];
    uint32_t w[16];

    for (size_t i = 0; i < 16; i++)
        w[i] = load_be32(block + 4 * i);

    TWENTY_STEPS(choose, 0x5a827999u, 0);
    TWENTY_STEPS(parity, 0x6ed9eba1u, 20);
    TWENTY_STEPS(majority, 0x8f1bbcdcu, 40);
    TWENTY_STEPS(parity, 0xca62c1d6u, 60);

    state[0] += a;
    state[1] += b;
    state[2] += c;
    state[3] += d;
    state[4] += e;
}

void sha1_init(struct sha1 *hash)
{
    *hash = (struct sha1){.state = {0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0}};
}

void sha1_update(struct sha1 *hash, const void *data, size_t len)
{
    const uint8_t *next = data;

    while (len > 0) {
        size_t held = (size_t)(hash->length % SHA1_BLOCK_SIZE);
        size_t room = SHA1_BLOCK_SIZE - held;
        size_t take = len < room ? len : room;

        if (take == SHA1_BLOCK_SIZE) {
            compress(hash->state, next);
        } else {
            memcpy(hash->pending + held, next, take);
            if (take == room)
                compress(hash->state, hash->pending);
        }
        hash->length += take;
        next += take;
        len -= take;
    }
}

/* A one bit, some zeros and the message's length in bits fill the last block exactly (5.1.1). */
void sha1_final(struct sha1 *hash, uint8_t out[SHA1_SIZE])
{
    static const uint8_t padding[SHA1_BLOCK_SIZE] = {0x80};
    uint8_t bits[8];
    size_t used = (size_t)((hash->length + sizeof bits) % SHA1_BLOCK_SIZE);

    store_be32(bits, (uint32_t)(hash->length >> 29));
    store_be32(bits + 4, (uint32_t)(hash->length << 3));
    sha1_update(hash, padding, SHA1_BLOCK_SIZE - used);
    sha1_update(hash, bits, sizeof bits);

    for (size_t i = 0; i < 5; i++)
        store_be32(out + 4 * i, hash->state[i]);
}

/* ---- HMAC ----------------------------------------------------------------------------------- */

static void init_keyed(struct sha1 *hash, const uint8_t key[SHA1_BLOCK_SIZE], uint8_t mask)
{
    uint8_t block[SHA1_BLOCK_SIZE];

    for (size_t i = 0; i < sizeof block; i++)
        block[i] = key[i] ^ mask;
    sha1_init(hash);
    sha1_update(hash, block, sizeof block);
}

void sha1_hmac_init(struct sha1_hmac *mac, const void *key, size_t key_len)
{
    uint8_t block[SHA1_BLOCK_SIZE] = {0};

    if (key_len > sizeof block) {
        struct sha1 hash;

        sha1_init(&hash);
        sha1_update(&hash, key, key_len);
        sha1_final(&hash, block);
    } else if (key_len > 0) {
        memcpy(block, key, key_len);
    }
    init_keyed(&mac->inner, block, 0x36);
    init_keyed(&mac->outer, block, 0x5c);
}

void sha1_hmac_update(struct sha1_hmac *mac, const void *data, size_t len)
{
    sha1_update(&mac->inner, data, len);
}

void sha1_hmac_final(struct sha1_hmac *mac, uint8_t out[SHA1_SIZE])
{
    sha1_final(&mac->inner, out);
    sha1_update(&mac->outer, out, SHA1_SIZE);
    sha1_final(&mac->outer, out);
}

/* ---- PBKDF2 --------------------------------------------------------------------------------- */

/* The function F of RFC 8018, 5.2: the XOR of a chain of MACs, each one of the link before it. */
static void derive_block(const struct sha1_hmac *keyed, const void *salt, size_t salt_len,
                         uint32_t rounds, uint32_t number, uint8_t sum[SHA1_SIZE])
{
    struct sha1_hmac mac = *keyed;
    uint8_t suffix[4], link[SHA1_SIZE];

    store_be32(suffix, number);
    sha1_hmac_update(&mac, salt, salt_len);
    sha1_hmac_update(&mac, suffix, sizeof suffix);
    sha1_hmac_final(&mac, link);
    memcpy(sum, link, SHA1_SIZE);

    for (uint32_t done = 1; done < rounds; done++) {
        mac = *keyed;
        sha1_hmac_update(&mac, link, SHA1_SIZE);
        sha1_hmac_final(&mac, link);
        for (size_t i = 0; i < SHA1_SIZE; i++)
            sum[i] ^= link[i];
    }
}

void sha1_pbkdf2(const void *pass, size_t pass_len, const void *salt, size_t salt_len,
                 uint32_t rounds, uint8_t *out, size_t out_len)
{
    struct sha1_hmac keyed;

    sha1_hmac_init(&keyed, pass, pass_len);
    for (uint32_t number = 1; out_len > 0; number++) {
        uint8_t block[SHA1_SIZE];
        size_t take = out_len < SHA1_SIZE ? out_len : SHA1_SIZE;

        derive_block(&keyed, salt, salt_len, rounds, number, block);
        memcpy(out, block, take);
        out += take;
        out_len -= take;
    }
}
