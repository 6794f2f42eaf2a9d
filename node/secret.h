/* node/secret.h: reads the cluster's secret, if it has been kept one. */
#pragma once

#include <stddef.h>

#include "base/error.h"

enum { SECRET_BYTES_MIN = 16, SECRET_BYTES_MAX = 64 * 1024 };

/* Wipe it after use, and after a failure. */
struct secret {
	size_t size;
	unsigned char bytes[SECRET_BYTES_MAX + 1];
};

int secret_read(const char *path, struct secret *out, struct error *why);
void secret_wipe(struct secret *secret);
