/* node/control/httpd.h: serves one page over HTTP, with bounded connections, on a thread that
 * sleeps while nobody asks. libmicrohttpd brings GnuTLS and megabytes with it, so it is loaded only
 * on demand.
 * Threads: the page is written on that thread, for one request at a time. */
#pragma once

#include <stdbool.h>
#include <stdio.h>

#include "base/error.h"

enum { HTTPD_CONNECTIONS_MAX = 32, HTTPD_CONNECTIONS_EACH = 8, HTTPD_SILENCE_SECONDS = 10 };

struct httpd_page {
	const char *path, *type;
	bool (*write)(void *self, FILE *out); /* false if it cannot be had now */
	void *self;
};

struct httpd;

/* Loads the library, and starts no thread. */
int httpd_create(const struct httpd_page *page, struct httpd **out, struct error *why);

/* The listening socket stays the caller's, to close after httpd_destroy. */
int httpd_start(struct httpd *httpd, int listener, struct error *why);

void httpd_destroy(struct httpd *httpd); /* accepts NULL */
