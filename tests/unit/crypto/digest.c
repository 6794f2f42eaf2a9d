/* The digests and the key derivation give the published answers. */
#include "crypto/hkdf.h"
#include "tests/unit/crypto/hex.h"

/* From FIPS 180-2. */
static void sha256_gives_the_published_answer(void **state)
{
	(void)state;
	uint8_t out[DIGEST_BYTES];
	assert_true(digest_sha256("abc", 3, out));
	assert_hex_equal(out, "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
}

/* Test case 2 of RFC 4231. */
static void hmac_gives_the_published_answer(void **state)
{
	(void)state;
	static const char data[] = "what do ya want for nothing?";
	uint8_t out[DIGEST_BYTES];
	assert_true(digest_hmac("Jefe", 4, data, strlen(data), out));
	assert_hex_equal(out, "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843");
}

/* Test case 1 of RFC 5869. */
static void hkdf_gives_the_published_answer(void **state)
{
	(void)state;
	static const uint8_t salt[] = { 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12 };
	uint8_t secret[22], out[42];
	memset(secret, 0x0b, sizeof(secret));
	assert_true(hkdf(secret, sizeof(secret), salt, sizeof(salt),
			 "\xf0\xf1\xf2\xf3\xf4\xf5\xf6\xf7\xf8\xf9", out, sizeof(out)));
	assert_hex_equal(out, "3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf"
			      "34007208d5b887185865");
}

static void digests_that_differ_anywhere_are_not_equal(void **state)
{
	(void)state;
	uint8_t one[DIGEST_BYTES] = { 0 }, other[DIGEST_BYTES] = { 0 };
	for (size_t i = 0; i < DIGEST_BYTES; i++) {
		assert_true(digest_equal(one, other, DIGEST_BYTES));
		one[i] = 1;
		assert_false(digest_equal(one, other, DIGEST_BYTES));
		other[i] = 1;
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(sha256_gives_the_published_answer),
		cmocka_unit_test(hmac_gives_the_published_answer),
		cmocka_unit_test(hkdf_gives_the_published_answer),
		cmocka_unit_test(digests_that_differ_anywhere_are_not_equal),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
