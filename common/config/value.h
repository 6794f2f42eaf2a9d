/* common/config/value.h: reads values as people type them, and writes each in one canonical form. A
 * failure is -EINVAL, with words that the caller prefixes with the line and the key. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/error.h"
#include "net/net.h"

enum { HOST_MAX = 253, VALUE_TEXT_BYTES = HOST_MAX + 16, WHOLE_IN_MILLIONTHS = 1000000 };

/* An amount of memory: at most one of the two is not 0. */
struct amount {
	uint64_t bytes;
	uint32_t millionths; /* of the memory that the node has */
};

int amount_parse(const char *text, struct amount *out, struct error *why);
char *amount_format(struct amount amount, char out[VALUE_TEXT_BYTES]);
uint64_t amount_bytes(struct amount amount, uint64_t memory_bytes);

struct host_port {
	char host[HOST_MAX + 1]; /* without brackets */
	uint16_t port;		 /* 0 if it was left out */
};

int host_port_parse(const char *text, struct host_port *out, struct error *why);
char *host_port_format(const struct host_port *endpoint, char out[VALUE_TEXT_BYTES]);

/* A node's name, in lower case. */
int name_parse(const char *text, char out[NET_NAME_MAX + 1], struct error *why);

bool word_means_on(const char *word);
bool word_means_off(const char *word);

/* Whether two words differ at most in letter case, and in '-' for '_'. */
bool word_equal(const char *a, const char *b);

/* Finds what was meant by a mistyped word: set `typed`, offer each candidate, read `best`. */
struct suggestion {
	const char *typed;
	const char *best; /* NULL if nothing came close */
	size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *candidate);

/* Takes the spaces off both ends, in place. */
char *word_trim(char *text);

/* Takes off a matching pair of quotes, in place. */
char *word_unquote(char *text);
