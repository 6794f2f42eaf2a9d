/* common/cluster/secret.h: reads the cluster's secret, and refuses one that others could read. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "base/error.h"
#include "net/net.h"

enum { SECRET_BYTES_MIN = 16, SECRET_BYTES_MAX = 64 * 1024 };

/* Wipe it after use, and after a failure. */
struct secret {
	size_t size;
	unsigned char bytes[SECRET_BYTES_MAX + 1];
};

int secret_read(const char *path, struct secret *out, struct error *why);
void secret_wipe(struct secret *secret);

/* Beside the secret file, while the cluster goes from one secret to another. */
#define ACCEPTED_SUFFIX ".accepted"

/* The first is used, and all are accepted. It starts as zeros, and is wiped as a secret is. */
struct secrets {
	unsigned count;
	struct secret each[NET_SECRETS_MAX];
	struct secret retired; /* one that was replaced outright, and still opens shared pages */
};

int secrets_read(const char *path, struct secrets *out, struct error *why);

/* True if the secret in use has been retired, as `fresh` does not include it. One that `fresh`
 * takes back is retired no longer. */
bool secrets_replace(struct secrets *secrets, const struct secrets *fresh);
void secrets_wipe(struct secrets *secrets);

/* A random secret, for a mount that has none and yet has a lender to reach. */
int secrets_make_up(struct secrets *out);

void secrets_copy(struct secrets *to, const struct secrets *from); /* but for a retired one */
int secrets_give(const struct secrets *secrets, struct net *net);  /* as net_set_secrets */
