/* Both libraries give the published answers, agree with each other, and can be shared. */
#include "crypto/aead.h"
#include "base/thread.h"
#include "base/util.h"
#include "tests/unit/crypto/hex.h"

static const enum aead_library libraries[] = { AEAD_FASTEST, AEAD_OPENSSL };

/* Test cases 1, 2, 13 and 14 of McGrew and Viega's GCM specification. Their keys, nonces and
 * plain texts are all zeros. */
static void published_cases_give_their_answers(void **state)
{
	(void)state;
	static const struct {
		size_t key_bytes;
		const char *sealed, *tag;
	} cases[] = {
		{ 16, "", "58e2fccefa7e3061367f1d57a4e7455a" },
		{ 16, "0388dace60b6a392f328c2b971b2fe78", "ab6e47d42cec13bdf53a67b21257bddf" },
		{ 32, "", "530f8afbc74536b9a963b4f1c4cb738b" },
		{ 32, "cea7403d4d606b6e074ec5d3baf39d18", "d0d1c8a799996bf0265b98b5d48ab919" },
	};
	static const uint8_t zeros[AES256_KEY_BYTES];
	for (size_t i = 0; i < 2 * COUNT_OF(cases); i++) {
		struct aead *aead = aead_create(libraries[i % 2], cases[i / 2].key_bytes, 1);
		uint8_t out[16], tag[AEAD_TAG_BYTES];
		const struct aead_message message = {
			zeros, 0, zeros, 0, zeros, out, strlen(cases[i / 2].sealed) / 2
		};
		assert_true(aead_seal(aead, &message, tag));
		assert_hex_equal(out, cases[i / 2].sealed);
		assert_hex_equal(tag, cases[i / 2].tag);
		aead_destroy(aead);
	}
}

enum { LONGEST = 256 * 1024 };

static uint64_t plain[LONGEST / 8];

static int fill_plain(void **state)
{
	(void)state;
	uint64_t seed = 1;
	for (size_t i = 0; i < COUNT_OF(plain); i++)
		plain[i] = random_next(&seed);
	return 0;
}

static void each_library_opens_what_the_other_seals_and_nothing_else(void **state)
{
	(void)state;
	static const size_t sizes[] = { 0, 1, 17, PAGE_BYTES, PAGE_BYTES + 5, LONGEST };
	static uint8_t sealed[LONGEST], out[LONGEST];
	for (size_t key_bytes = AES128_KEY_BYTES; key_bytes <= AES256_KEY_BYTES; key_bytes *= 2) {
		struct aead *aeads[] = { aead_create(libraries[0], key_bytes, 1),
					 aead_create(libraries[1], key_bytes, 1) };
		for (size_t i = 0; i < 2 * COUNT_OF(sizes); i++) {
			size_t bytes = sizes[i / 2];
			struct aead *sealer = aeads[i % 2], *opener = aeads[1 - i % 2];
			struct aead_message message = { &plain[i], plain[i],
							plain,	   bytes ? 8 : PAGE_BYTES,
							plain,	   sealed,
							bytes };
			uint8_t tag[AEAD_TAG_BYTES];
			assert_true(aead_seal(sealer, &message, tag));

			message.in = sealed;
			message.out = out;
			assert_true(aead_open(opener, &message, tag));
			assert_memory_equal(out, plain, bytes);
			struct aead_message wrong[] = { message, message, message };
			wrong[0].key = &plain[i + 1];
			wrong[1].nonce++;
			wrong[2].associated = &plain[1];
			for (size_t j = 0; j < COUNT_OF(wrong); j++)
				assert_false(aead_open(opener, &wrong[j], tag));
		}
		aead_destroy(aeads[0]);
		aead_destroy(aeads[1]);
	}
}

static void unencrypted_bytes_count_as_associated_data_wherever_they_are_split(void **state)
{
	(void)state;
	struct aead *reference = aead_create(AEAD_OPENSSL, AES256_KEY_BYTES, 1);
	struct aead *aead = aead_create(AEAD_FASTEST, AES256_KEY_BYTES, 1);
	const uint8_t *data = (const uint8_t *)plain;
	for (size_t bytes = 40; bytes < 9000; bytes += 1 + bytes / 20) {
		uint8_t tag[AEAD_TAG_BYTES];
		assert_true(aead_seal(
			reference, &(struct aead_message){ plain, 7, data, bytes, NULL, NULL, 0 },
			tag));
		for (size_t split = 0; split <= 40; split += 4) {
			struct aead_message message = { plain,	      7,    data,	  split,
							data + split, NULL, bytes - split };
			assert_true(aead_open(aead, &message, tag));
			assert_true(aead_open(reference, &message, tag));
			message.in = data + split + 1;
			assert_int_equal(aead_open(aead, &message, tag), !message.bytes);
		}
	}
	aead_destroy(reference);
	aead_destroy(aead);
}

static atomic_uint keys_taken, failures;

static void *seal_and_open(void *aead)
{
	const uint64_t *key = &plain[++keys_taken];
	uint8_t sealed[PAGE_BYTES], out[PAGE_BYTES], tag[AEAD_TAG_BYTES];
	for (uint64_t nonce = 0; nonce < 2000; nonce++) {
		const struct aead_message there = { key, nonce, key, 8, plain, sealed, PAGE_BYTES };
		const struct aead_message back = { key, nonce, key, 8, sealed, out, PAGE_BYTES };
		failures += !aead_seal(aead, &there, tag) || !aead_open(aead, &back, tag) ||
			    memcmp(out, plain, PAGE_BYTES) != 0;
	}
	return NULL;
}

/* With no context at all, every call is one that finds them all busy. */
static void more_threads_than_contexts_can_share_one(void **state)
{
	(void)state;
	for (unsigned i = 0; i < 4; i++) {
		struct aead *aead = aead_create(libraries[i % 2], AES128_KEY_BYTES, i / 2 * 2);
		pthread_t threads[4];
		for (size_t j = 0; j < COUNT_OF(threads); j++)
			assert_int_equal(thread_start(&threads[j], "sealer", seal_and_open, aead),
					 0);
		for (size_t j = 0; j < COUNT_OF(threads); j++)
			pthread_join(threads[j], NULL);
		aead_destroy(aead);
	}
	assert_int_equal(failures, 0);
}

static void keys_that_take_turns_are_never_mixed_up(void **state)
{
	(void)state;
	struct aead *reference = aead_create(AEAD_OPENSSL, AES128_KEY_BYTES, 1);
	for (unsigned i = 0; i < 2; i++) {
		struct aead *aead = aead_create_for_keys(libraries[i], AES128_KEY_BYTES, 1, 4);
		for (uint64_t nonce = 0, seed = 1; nonce < 200; nonce++) {
			uint8_t tag[AEAD_TAG_BYTES];
			const struct aead_message message = {
				&plain[random_next(&seed) % 6], nonce, plain, 64, NULL, NULL, 0
			};
			assert_true(aead_seal(aead, &message, tag));
			assert_true(aead_open(reference, &message, tag));
		}
		aead_destroy(aead);
	}
	aead_destroy(reference);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(published_cases_give_their_answers),
		cmocka_unit_test(each_library_opens_what_the_other_seals_and_nothing_else),
		cmocka_unit_test(
			unencrypted_bytes_count_as_associated_data_wherever_they_are_split),
		cmocka_unit_test(more_threads_than_contexts_can_share_one),
		cmocka_unit_test(keys_that_take_turns_are_never_mixed_up),
	};
	return cmocka_run_group_tests(tests, fill_plain, NULL);
}
