/* No bytes but the right ones come out of a sealed page. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "cache/borrower/private/seal.h"
#include "cache/borrower/volume/seal.h"

struct sealed_copy {
	struct page_seal seal;
	uint8_t page[PAGE_BYTES];
};

static struct sealed_copy sealed_page(struct seal *seal, const uint8_t *page)
{
	struct sealed_copy sealed;
	assert_true(seal_page(seal, 7, seal_hash(seal, page), page, sealed.page, &sealed.seal));
	return sealed;
}

static bool opens(struct seal *seal, uint64_t name, uint64_t hash, const struct sealed_copy *sealed,
		  uint8_t *out)
{
	return seal_open(seal, name, hash, &sealed->seal, memcpy(out, sealed->page, PAGE_BYTES));
}

static void any_change_to_a_page_is_caught(void **state)
{
	(void)state;
	for (int encrypt = 0; encrypt < 2; encrypt++) {
		struct seal *seal = seal_create(encrypt, 0);
		uint8_t page[PAGE_BYTES], out[PAGE_BYTES];
		memset(page, 'p', sizeof(page));
		uint64_t hash = seal_hash(seal, page);
		struct sealed_copy sealed = sealed_page(seal, page);
		assert_int_equal(memcmp(sealed.page, page, 16) != 0, encrypt);

		for (size_t at = 0; at < PAGE_BYTES; at += 13) {
			sealed.page[at] ^= 1;
			assert_false(opens(seal, 7, hash, &sealed, out));
			sealed.page[at] ^= 1;
		}
		assert_false(opens(seal, 7, hash + 1, &sealed, out));
		assert_int_equal(opens(seal, 8, hash, &sealed, out), !encrypt);
		assert_true(opens(seal, 7, hash, &sealed, out));
		assert_memory_equal(out, page, PAGE_BYTES);
		sealed.seal.tag[15] ^= 1;
		assert_int_equal(opens(seal, 7, hash, &sealed, out), !encrypt);
		seal_destroy(seal);
	}
}

static void keys_and_nonces_never_repeat(void **state)
{
	(void)state;
	struct seal *seals[] = { seal_create(true, 0), seal_create(true, 0) };
	static const uint8_t page[PAGE_BYTES];
	struct sealed_copy sealed[3];
	for (size_t i = 0; i < 3; i++)
		sealed[i] = sealed_page(seals[i / 2], page);
	assert_memory_not_equal(sealed[0].page, sealed[1].page, PAGE_BYTES);
	assert_memory_not_equal(sealed[0].page, sealed[2].page, PAGE_BYTES);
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
		struct sealed_copy sealed;
		uint64_t salt =
			volume_seal_page(seal, &file, index, page, sealed.page, &sealed.seal);
		failures += !volume_seal_open(seal, &file, index, salt, &sealed.seal, sealed.page);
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
