/* No bytes but the right ones come out of a record. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "cache/borrower/private/seal.h"
#include "crypto/aead.h"

static void any_change_to_a_page_is_caught(void **state)
{
	(void)state;
	for (int encrypt = 0; encrypt < 2; encrypt++) {
		struct seal *seal = seal_create(encrypt, 0);
		struct cipher *cipher = seal_take_cipher(seal);
		uint8_t page[PAGE_BYTES], out[PAGE_BYTES];
		memset(page, 'p', sizeof(page));
		uint64_t hash = seal_hash(seal, page);
		struct record record;
		assert_true(seal_close(cipher, 7, page, &record));
		assert_int_equal(memcmp(record.page, page, 16) != 0, encrypt);

		for (size_t at = 0; at < PAGE_BYTES; at += 13) {
			record.page[at] ^= 1;
			assert_false(seal_open(cipher, 7, hash, &record, out));
			record.page[at] ^= 1;
		}
		assert_false(seal_open(cipher, 7, hash + 1, &record, out));
		assert_int_equal(seal_open(cipher, 8, hash, &record, out), !encrypt);
		assert_true(seal_open(cipher, 7, hash, &record, out));
		assert_memory_equal(out, page, PAGE_BYTES);
		record.tag[15] ^= 1;
		assert_int_equal(seal_open(cipher, 7, hash, &record, out), !encrypt);
		seal_return_cipher(cipher);
		seal_destroy(seal);
	}
}

static void keys_and_nonces_never_repeat(void **state)
{
	(void)state;
	struct seal *seals[] = { seal_create(true, 0), seal_create(true, 0) };
	struct cipher *ciphers[] = { seal_take_cipher(seals[0]), seal_take_cipher(seals[0]),
				     seal_take_cipher(seals[1]) };
	static const uint8_t page[PAGE_BYTES];
	struct record records[3];
	for (size_t i = 0; i < 3; i++) {
		assert_true(seal_close(ciphers[i], 7, page, &records[i]));
		seal_return_cipher(ciphers[i]);
	}
	assert_memory_not_equal(records[0].page, records[1].page, PAGE_BYTES);
	assert_memory_not_equal(records[0].page, records[2].page, PAGE_BYTES);
	assert_int_not_equal(seal_hash(seals[0], page), seal_hash(seals[1], page));
	seal_destroy(seals[0]);
	seal_destroy(seals[1]);
}

static void each_library_opens_what_the_other_seals_and_nothing_else(void **state)
{
	(void)state;
	struct gcm *gcms[] = { gcm_create(GCM_FASTEST), gcm_create(GCM_OPENSSL) };
	uint64_t seed = 1, plain[PAGE_BYTES / 8], sealed[PAGE_BYTES / 8], out[PAGE_BYTES / 8];
	for (unsigned round = 0; round < 8; round++) {
		for (size_t i = 0; i < COUNT_OF(plain); i++)
			plain[i] = random_next(&seed);
		assert_true(gcm_set_key(gcms[0], (uint8_t *)plain));
		assert_true(gcm_set_key(gcms[1], (uint8_t *)plain));
		size_t bytes = round & 2 ? PAGE_BYTES : 0, associated = bytes ? 8 : PAGE_BYTES;
		struct gcm_message message = { seed, plain, associated, plain, sealed, bytes };
		uint8_t tag[GCM_TAG_BYTES];
		assert_true(gcm_seal(gcms[round & 1], &message, tag));

		message.in = sealed;
		message.out = out;
		assert_true(gcm_open(gcms[~round & 1], &message, tag));
		assert_memory_equal(out, plain, bytes);
		plain[0] ^= 1;
		assert_false(gcm_open(gcms[~round & 1], &message, tag));
	}
	gcm_destroy(gcms[0]);
	gcm_destroy(gcms[1]);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_library_opens_what_the_other_seals_and_nothing_else),
		cmocka_unit_test(any_change_to_a_page_is_caught),
		cmocka_unit_test(keys_and_nonces_never_repeat),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
