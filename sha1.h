/*
 * SHA-1 (FIPS 180-4), HMAC-SHA-1 (RFC 2104) and PBKDF2-HMAC-SHA-1 (RFC 8018).
 *
 * SHA-1 does not resist collisions that an attacker prepares. HMAC and PBKDF2 do not rely on that.
 *
 * A context holds no pointer, so assignment copies it: key an HMAC once, and copy it for each
 * message. After _final, a context must be initialised or assigned again.
 */
#ifndef SHA1_H
#define SHA1_H

#include <stddef.h>
#include <stdint.h>

enum { SHA1_SIZE = 20, SHA1_BLOCK_SIZE = 64 };

struct sha1 {
    uint32_t state[5];
    uint64_t length;                  /* bytes taken so far */
    uint8_t pending[SHA1_BLOCK_SIZE]; /* the last length % SHA1_BLOCK_SIZE of them */
};

void sha1_init(struct sha1 *hash);
void sha1_update(struct sha1 *hash, const void *data, size_t len);
void sha1_final(struct sha1 *hash, uint8_t out[SHA1_SIZE]);

struct sha1_hmac {
    struct sha1 inner, outer;
};

void sha1_hmac_init(struct sha1_hmac *mac, const void *key, size_t key_len);
void sha1_hmac_update(struct sha1_hmac *mac, const void *data, size_t len);
void sha1_hmac_final(struct sha1_hmac *mac, uint8_t out[SHA1_SIZE]);

/* Each round hashes two blocks for every SHA1_SIZE bytes of output. Zero rounds count as one. */
void sha1_pbkdf2(const void *pass, size_t pass_len, const void *salt, size_t salt_len,
                 uint32_t rounds, uint8_t *out, size_t out_len);

#endif
