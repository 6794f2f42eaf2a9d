/* tests/unit/crypto/hex.h: compares bytes with an answer as it was published. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include <cmocka.h>

static inline void assert_hex_equal(const uint8_t *bytes, const char *expected)
{
	char text[256] = "";
	for (size_t i = 0; i < strlen(expected) / 2; i++)
		snprintf(text + 2 * i, 3, "%02x", bytes[i]);
	assert_string_equal(text, expected);
}
