/* No bytes but the right ones come out of a record. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "cache/borrower/private/seal.h"
#include "cache/borrower/volume/seal.h"

static void any_change_to_a_page_is_caught(void **state)
{
	(void)state;
	for (int encrypt = 0; encrypt < 2; encrypt++) {
		struct seal *seal = seal_create(encrypt, 0);
		uint8_t page[PAGE_BYTES], out[PAGE_BYTES];
		memset(page, 'p', sizeof(page));
		uint64_t hash = seal_hash(seal, page);
		struct record record;
		assert_true(seal_page(seal, 7, page, &record));
		assert_int_equal(memcmp(record.page, page, 16) != 0, encrypt);

		for (size_t at = 0; at < PAGE_BYTES; at += 13) {
			record.page[at] ^= 1;
			assert_false(seal_open(seal, 7, hash, &record, out));
			record.page[at] ^= 1;
		}
		assert_false(seal_open(seal, 7, hash + 1, &record, out));
		assert_int_equal(seal_open(seal, 8, hash, &record, out), !encrypt);
		assert_true(seal_open(seal, 7, hash, &record, out));
		assert_memory_equal(out, page, PAGE_BYTES);
		record.tag[15] ^= 1;
		assert_int_equal(seal_open(seal, 7, hash, &record, out), !encrypt);
		seal_destroy(seal);
	}
}

static void keys_and_nonces_never_repeat(void **state)
{
	(void)state;
	struct seal *seals[] = { seal_create(true, 0), seal_create(true, 0) };
	static const uint8_t page[PAGE_BYTES];
	struct record records[3];
	for (size_t i = 0; i < 3; i++)
		assert_true(seal_page(seals[i / 2], 7, page, &records[i]));
	assert_memory_not_equal(records[0].page, records[1].page, PAGE_BYTES);
	assert_memory_not_equal(records[0].page, records[2].page, PAGE_BYTES);
	assert_int_not_equal(seal_hash(seals[0], page), seal_hash(seals[1], page));
	seal_destroy(seals[0]);
	seal_destroy(seals[1]);
}

static const struct volume_secret secrets[] = { { "old secret", 10 }, { "new secret", 10 } };
static atomic_bool stop;

/* Both stay listed, but each swap brings a new key and forgets those that were proved. */
static void *swap_secrets(void *seal)
{
	const struct volume_secret swapped[] = { secrets[1], secrets[0] };
	for (unsigned turn = 0; !stop; turn++)
		volume_seal_set_secrets(seal, turn % 2 ? secrets : swapped, 2);
	return NULL;
}

static void shared_pages_open_while_the_secrets_change(void **state)
{
	(void)state;
	struct volume_seal *seal = volume_seal_create(true, 0);
	assert_int_equal(volume_seal_set_secrets(seal, secrets, 2), 0);
	pthread_t thread;
	assert_int_equal(thread_start(&thread, "swapper", swap_secrets, seal), 0);
	static const struct shared_file file;
	static uint8_t page[PAGE_BYTES];
	unsigned failures = 0;
	for (uint64_t index = 0; index < 1000; index++) {
		struct record record;
		uint64_t salt = volume_seal_page(seal, &file, index, page, &record);
		failures += !volume_seal_open(seal, &file, index, salt, &record, page);
	}
	stop = true;
	pthread_join(thread, NULL);
	volume_seal_destroy(seal);
	assert_int_equal(failures, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(any_change_to_a_page_is_caught),
		cmocka_unit_test(shared_pages_open_while_the_secrets_change),
		cmocka_unit_test(keys_and_nonces_never_repeat),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
